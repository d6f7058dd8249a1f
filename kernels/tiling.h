// Blocks that tile the image once, shifted and wrapped around its edges.
#pragma once
#include "numbers.h"

struct TiledAxis {
    Index size, block, shift;

    INLINE Index blocks() const { return divide(size + block - 1, block).quotient; }

    // The coordinate of point `within` of block `which`; -1 in the padding of the last block.
    INLINE Index coordinate(Index which, Index within) const {
        const Index unshifted = which * block + within, shifted = unshifted + shift;
        return unshifted >= size ? -1 : shifted >= size ? shifted - size : shifted;
    }
};

struct Tiling {
    TiledAxis z, y, x;

    INLINE Index blocks() const { return z.blocks() * y.blocks() * x.blocks(); }
    INLINE Index block_voxels() const { return z.block * y.block * x.block; }
    INLINE Index frame_voxels() const { return z.size * y.size * x.size; }

    // Where voxel `within` of block `which` lies in a frame; -1 for padding.
    INLINE Index voxel(Index which, Index within) const {
        const auto [block_row, block_x] = divide(which, x.blocks());
        const auto [block_z, block_y] = divide(block_row, y.blocks());
        const auto [row, within_x] = divide(within, x.block);
        const auto [within_z, within_y] = divide(row, y.block);
        const Index at_z = z.coordinate(block_z, within_z), at_y = y.coordinate(block_y, within_y);
        const Index at_x = x.coordinate(block_x, within_x);
        return at_z < 0 || at_y < 0 || at_x < 0 ? -1 : (at_z * y.size + at_y) * x.size + at_x;
    }
};

#define TILING_PARAMETERS                                                                      \
    Index depth, Index height, Index width, Index block_z, Index block_y, Index block_x,       \
        Index shift_z, Index shift_y, Index shift_x
#define TILING Tiling{{depth, block_z, shift_z}, {height, block_y, shift_y}, {width, block_x, shift_x}}
