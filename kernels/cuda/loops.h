// The loops that the shared kernels run in on a GPU: each thread strides over the elements.
// No thread waits for another, so any launch grid gives the right answer.
#pragma once

#define INLINE __device__ __forceinline__
#define KERNEL extern "C" __global__ void
#define ALIGNED_COMPLEX true

#include "grid.h"

INLINE Index own_thread() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }

template <class Body>
INLINE void for_each(Index count, Body body) {
    for (Index i = own_thread(); i < count; i += Index(gridDim.x) * blockDim.x) body(i);
}

// For a body that a CPU may give a pack of indices.
template <class Body>
INLINE void for_each_packed(Index count, Body body) {
    for_each(count, body);
}

// body(row) gives the function of that row's columns.
template <class Body>
INLINE void for_each_in_rows(Index rows, Index columns, Body body) {
    for_each(rows * columns, [&](Index i) { body(i / columns)(i % columns); });
}

// `sums` has an entry for each thread. Adding those up afterwards is reproducible; atomics are not.
template <class Body>
INLINE void sum_over(Index count, Sums* sums, Body body) {
    Sums total{0, 0};
    for_each(count, [&](Index i) {
        const Sums term = body(i);
        total = {total.first + term.first, total.second + term.second};
    });
    sums[own_thread()] = total;
}

template <class Body>
INLINE void sum_over_voxels(Grid grid, Sums* sums, Body body) {
    sum_over(grid.frames * grid.depth * grid.height * grid.width, sums, [&](Index i) {
        return Sums{body(i, neighbours_at(grid, i / grid.width, i % grid.width)), 0};
    });
}
