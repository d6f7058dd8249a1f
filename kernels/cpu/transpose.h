// Transposing a square tile of SIMD vectors, in registers.
#pragma once
#include "cpu/packs.h"

// Two rows of a lanes-by-lanes tile, once their off-diagonal squares of this side are swapped.
template <int side, bool lower>
constexpr int swapped(int lane) {
    return (lane & side ? WIDTH + lane - side : lane) + lower * side;
}

template <int side = WIDTH / 2>
INLINE void transpose(Lanes* tile) {
#pragma GCC unroll 16
    for (int row = 0; row < WIDTH; ++row) {
        if (row & side) continue;
        const Lanes upper = tile[row], lower = tile[row + side];
        tile[row] = pick<swapped<side, false>>(upper, lower);
        tile[row + side] = pick<swapped<side, true>>(upper, lower);
    }
    if constexpr (side > 1) transpose<side / 2>(tile);
}

INLINE void transpose(const Wide* from, Wide* to) {
#pragma GCC unroll 2
    for (Lanes Wide::*part : {&Wide::re, &Wide::im}) {
        Lanes tile[WIDTH];
#pragma GCC unroll 16
        for (int row = 0; row < WIDTH; ++row) tile[row] = from[row].*part;
        transpose(tile);
#pragma GCC unroll 16
        for (int row = 0; row < WIDTH; ++row) to[row].*part = tile[row];
    }
}
