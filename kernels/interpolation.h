// Resampling each frame of a series at displaced positions.
#pragma once
#include "numbers.h"

// Voxels of a row that are taken together. A CPU finds their weights side by side.
constexpr int RUN_LENGTH = VECTORISED ? 32 : 1;

// Along one axis, voxel v of a run is interpolated from COUNT voxels, which start at first[v].
template <int COUNT>
struct Taps {
    int first[RUN_LENGTH];
    Real weight[COUNT][RUN_LENGTH];
};

// Keys' cubic convolution, for a position that lies `f` past the second voxel.
template <class T>
INLINE void cubic_weights(T f, T* weights, int stride = 1) {
    const T g = 1 - f;
    weights[0] = -f * g * g / 2;
    weights[stride] = 1 + f * f * (3 * f - 5) / 2;
    weights[2 * stride] = 1 + g * g * (3 * g - 5) / 2;
    weights[3 * stride] = -g * f * f / 2;
}

INLINE void set_weights(Taps<4>& taps, int v, Real f) { cubic_weights(f, &taps.weight[0][v], RUN_LENGTH); }

// sinc(d) (1 - d^2 / 16)^2 at the distance d, scaled to a sum of 1. All eight sines have one size,
// so f (1 - f) can stand for it, which also cancels the two distances that may be 0.
INLINE void set_weights(Taps<8>& taps, int v, Real f) {
    Real total = 0;
    UNROLL
    for (int k = 0; k < 8; ++k) {
        const Real distance = f + Real(3 - k), window = 1 - distance * distance / 16;
        const Real sinc = k == 3 ? 1 - f : k == 4 ? f : (k % 2 ? f : -f) * (1 - f) / distance;
        total += taps.weight[k][v] = sinc * window * window;
    }
    const Real scale = 1 / total;
    UNROLL
    for (int k = 0; k < 8; ++k) taps.weight[k][v] *= scale;
}

// For the positions start + stride * v + shifts[v]. One that is beyond the grid, or is not a number,
// is moved to its edge.
template <int COUNT>
INLINE void find_taps(Taps<COUNT>& taps, const Real* shifts, int length, int start, int stride, int size) {
    const Real last = Real(size - 1);
    SIDE_BY_SIDE
    for (int v = 0; v < length; ++v) {
        Real position = Real(start + stride * v) + shifts[v];
        position = position > 0 ? position : 0;
        position = position < last ? position : last;
        const int before = int(position);
        taps.first[v] = before - (COUNT / 2 - 1);
        set_weights(taps, v, position - Real(before));
    }
}

INLINE int within(int index, int size) { return index < 0 ? 0 : index < size ? index : size - 1; }

// columns += scale * the sum down each column that voxel v reads; from 0, if this plane `starts` them.
// A voxel is NUMBERS reals.
template <int COUNT, int NUMBERS>
INLINE void add_plane(Real* columns, const Real* plane, Real scale, const Taps<COUNT>& down,
                      const Taps<COUNT>& across, int v, int height, int width, bool starts) {
    const int top = down.first[v], left = across.first[v];
    const Index pitch = Index(width) * NUMBERS;
    if constexpr (!VECTORISED && COUNT > 4) {  // all its loads at once would spill a GPU's registers
        ROLLED
        for (int y = 0; y < COUNT; ++y) {
            const Real *row = plane + within(top + y, height) * pitch, weight = scale * down.weight[y][v];
            SIDE_BY_SIDE
            for (int k = 0; k < COUNT * NUMBERS; ++k) {
                const Real term = weight * row[within(left + k / NUMBERS, width) * NUMBERS + k % NUMBERS];
                columns[k] = starts && y == 0 ? term : columns[k] + term;
            }
        }
        return;
    }
    if (top >= 0 && top + COUNT <= height && left >= 0 && left + COUNT <= width) {
        const Real* corner = plane + top * pitch + left * NUMBERS;
        SIDE_BY_SIDE
        for (int k = 0; k < COUNT * NUMBERS; ++k) {
            Real sum = 0;
            UNROLL
            for (int y = 0; y < COUNT; ++y) sum += down.weight[y][v] * corner[y * pitch + k];
            columns[k] = starts ? scale * sum : columns[k] + scale * sum;
        }
        return;
    }
    const Real* rows[COUNT];
    UNROLL
    for (int y = 0; y < COUNT; ++y) rows[y] = plane + within(top + y, height) * pitch;
    UNROLL
    for (int x = 0; x < COUNT; ++x) {
        const int column = within(left + x, width) * NUMBERS;
        UNROLL
        for (int part = 0; part < NUMBERS; ++part) {
            Real sum = 0;
            UNROLL
            for (int y = 0; y < COUNT; ++y) sum += down.weight[y][v] * rows[y][column + part];
            Real& total = columns[x * NUMBERS + part];
            total = starts ? scale * sum : total + scale * sum;
        }
    }
}

struct Extent {
    Index frames, depth, height, width;
};

template <int COUNT, int NUMBERS, int NDIM>
INLINE void warp_frames(const Real* series, const Real* field, Real* out, Extent extent, bool add) {
    const int depth = int(extent.depth), height = int(extent.height), width = int(extent.width);
    const Index area = Index(height) * width, volume = depth * area;
    const int runs = (width + RUN_LENGTH - 1) / RUN_LENGTH;
    for_each_in_rows(extent.frames * depth * height, runs, [=](Index row) {
        const Division in_plane = divide(row, height), in_frame = divide(in_plane.quotient, depth);
        const Real* frame = series + in_frame.quotient * volume * NUMBERS;
        return [=](Index run) {
            const int x = int(run) * RUN_LENGTH;
            const int length = VECTORISED && width - x < RUN_LENGTH ? width - x : RUN_LENGTH;
            const Real* shifts = field + in_frame.quotient * (NDIM - 1) * volume + row * width + x;
            Taps<COUNT> deep, down, across;
            if (NDIM == 3) find_taps(deep, shifts, length, int(in_frame.remainder), 0, depth);
            find_taps(down, shifts + (NDIM - 2) * volume, length, int(in_plane.remainder), 0, height);
            find_taps(across, shifts + (NDIM - 1) * volume, length, x, 1, width);

            Real columns[RUN_LENGTH][COUNT * NUMBERS];
            ROLLED
            for (int z = 0; z < (NDIM == 3 ? COUNT : 1); ++z) {
                for (int v = 0; v < length; ++v) {
                    const Index plane = NDIM == 3 ? within(deep.first[v] + z, depth) : 0;
                    const Real scale = NDIM == 3 ? deep.weight[z][v] : 1;
                    add_plane<COUNT, NUMBERS>(columns[v], frame + plane * area * NUMBERS, scale, down,
                                              across, v, height, width, z == 0);
                }
            }

            Real sums[RUN_LENGTH * NUMBERS];
            for (int v = 0; v < length; ++v) {
                UNROLL
                for (int part = 0; part < NUMBERS; ++part) {
                    Real sum = 0;
                    UNROLL
                    for (int k = 0; k < COUNT; ++k) {
                        sum += across.weight[k][v] * columns[v][k * NUMBERS + part];
                    }
                    sums[v * NUMBERS + part] = sum;
                }
            }
            Real* voxels = out + (row * width + x) * NUMBERS;
            if (add) {
                for (int k = 0; k < length * NUMBERS; ++k) sums[k] += voxels[k];
            }
            for (int k = 0; k < length * NUMBERS; ++k) voxels[k] = sums[k];
        };
    });
}

// For a voxel of so many `parts`, on a grid of `ndim` axes.
template <int COUNT>
INLINE void warp_any(const Real* series, const Real* field, Real* out, Index parts, Index ndim,
                     Extent extent, bool add) {
    if (parts == 1 && ndim == 2) warp_frames<COUNT, 1, 2>(series, field, out, extent, add);
    if (parts == 2 && ndim == 2) warp_frames<COUNT, 2, 2>(series, field, out, extent, add);
    if (parts == 1 && ndim == 3) warp_frames<COUNT, 1, 3>(series, field, out, extent, add);
    if (parts == 2 && ndim == 3) warp_frames<COUNT, 2, 3>(series, field, out, extent, add);
}
