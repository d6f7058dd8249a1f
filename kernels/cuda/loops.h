// The loops that the shared kernels run in on a GPU: each thread strides over the elements.
#pragma once
#include "cuda/block.h"
#include "grid.h"

INLINE Index own_thread() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }
INLINE Index all_threads() { return Index(gridDim.x) * blockDim.x; }

template <class Body>
INLINE void for_each(Index count, Body body) {
    ROLLED
    for (Index i = own_thread(); i < count; i += all_threads()) body(i);
}

// For a body that a CPU may give a pack of indices.
template <class Body>
INLINE void for_each_packed(Index count, Body body) {
    for_each(count, body);
}

// body(row) gives the function of that row's columns. A stride carries over instead of dividing.
template <class Body>
INLINE void for_each_in_rows(Index rows, Index columns, Body body) {
    if (columns == 0) return;
    const Division first = divide(own_thread(), columns), stride = divide(all_threads(), columns);
    ROLLED
    for (Index row = first.quotient, column = first.remainder; row < rows;) {
        body(row)(column);
        row += stride.quotient, column += stride.remainder;
        if (column >= columns) column -= columns, ++row;
    }
}

INLINE void add_to(Sums& total, Sums term) {
    total = {total.first + term.first, total.second + term.second};
}

// Partial sums are added up afterwards, which is reproducible; atomics are not. There is one for
// each block, or on the library path, where no thread waits for another, one for each thread.
INLINE void store_partial(Sums* sums, Sums own) {
#ifdef SUM_IN_BLOCKS
    const Sums total{block_sum(own.first), block_sum(own.second)};
    if (threadIdx.x == 0) sums[blockIdx.x] = total;
#else
    sums[own_thread()] = own;
#endif
}

template <class Body>
INLINE void sum_over(Index count, Sums* sums, Body body) {
    Sums total{0, 0};
    for_each(count, [&](Index i) { add_to(total, body(i)); });
    store_partial(sums, total);
}

template <class Body>
INLINE void sum_over_packed(Index count, Sums* sums, Body body) {
    sum_over(count, sums, body);
}

// body(voxel, its neighbours) gives two sums.
template <class Body>
INLINE void sum_pairs_over_voxels(Grid grid, Sums* sums, Body body) {
    Sums total{0, 0};
    for_each_in_rows(grid.frames * grid.depth * grid.height, grid.width, [&](Index row) {
        return [&, row](Index x) {
            add_to(total, body(row * grid.width + x, neighbours_at(grid, row, x)));
        };
    });
    store_partial(sums, total);
}

template <class Body>
INLINE void sum_over_voxels(Grid grid, Sums* sums, Body body) {
    sum_pairs_over_voxels(grid, sums, [&](Index i, Neighbours near) { return Sums{body(i, near), 0}; });
}

template <class Body>
INLINE void for_each_voxel(Grid grid, Body body) {
    for_each_in_rows(grid.frames * grid.depth * grid.height, grid.width, [&](Index row) {
        return [&, row](Index x) { body(row * grid.width + x, neighbours_at(grid, row, x)); };
    });
}
