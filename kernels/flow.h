// Optical flow: the normal equations of a small shift, in a window around each node of a coarse grid.
#pragma once
#include "grid.h"

constexpr int CELL = 4;  // voxels along each axis, for each node

// What is known at a voxel: 1, the reference, the frame, and the frame's slope along each axis.
// Moments are the means of their products in pairs, of which one triangle is stored.
constexpr int ONE = 0, REFERENCE = 1, FRAME = 2, SLOPES = 3;

INLINE constexpr int pair_of(int i, int j) { return i < j ? j * (j + 1) / 2 + i : i * (i + 1) / 2 + j; }

template <int NDIM>
INLINE void cell_moments(const Real* series, const Real* reference, Real* moments, Index frames,
                         Index depth, Index height, Index width) {
    constexpr int VALUES = SLOPES + NDIM, PAIRS = VALUES * (VALUES + 1) / 2, DEEP = NDIM == 3 ? CELL : 1;
    const Index area = height * width, nodes_down = height / CELL, nodes_deep = depth / DEEP;
    for_each_in_rows(frames * nodes_deep * nodes_down, width / CELL, [=](Index row) {
        const Division in_plane = divide(row, nodes_down), in_frame = divide(in_plane.quotient, nodes_deep);
        const Real* frame = series + in_frame.quotient * depth * area;
        return [=](Index node) {
            Real sums[PAIRS] = {};
            ROLLED
            for (int line = 0; line < DEEP * CELL; ++line) {
                const Index z = in_frame.remainder * DEEP + line / CELL;
                const Index y = in_plane.remainder * CELL + line % CELL;
                Steps steps[3] = {steps_at(z, depth, area, false), steps_at(y, height, width, false), {}};
                ROLLED
                for (Index x = node * CELL; x < (node + 1) * CELL; ++x) {
                    const Index i = z * area + y * width + x;
                    steps[2] = steps_at(x, width, 1, false);
                    Real values[VALUES] = {1, reference[i], frame[i]};
                    UNROLL
                    for (int axis = 0; axis < NDIM; ++axis) {
                        const Steps s = steps[3 - NDIM + axis];
                        values[SLOPES + axis] = (frame[i + s.ahead] - frame[i + s.back]) / 2;
                    }
                    UNROLL
                    for (int a = 0; a < VALUES; ++a) {
                        UNROLL
                        for (int b = 0; b <= a; ++b) sums[pair_of(a, b)] += values[a] * values[b];
                    }
                }
            }
            Real* own = moments + (row * (width / CELL) + node) * PAIRS;
            SIDE_BY_SIDE
            for (int k = 0; k < PAIRS; ++k) own[k] = sums[k];
        };
    });
}

// moments = the sums of those products over each cell: (frames, *nodes, pairs).
KERNEL flow_moments(const Real* series, const Real* reference, Real* moments, Index ndim, Index frames,
                    Index depth, Index height, Index width) {
    if (ndim == 2) cell_moments<2>(series, reference, moments, frames, depth, height, width);
    if (ndim == 3) cell_moments<3>(series, reference, moments, frames, depth, height, width);
}

// The weight of the cell that lies `offset` from a node's own. There is none beyond the grid.
INLINE Real window_weight(Index position, int offset, Index size, Real beside) {
    return position + offset < 0 || position + offset >= size ? 0 : offset ? beside : 1;
}

template <int NDIM>
INLINE void window_equations(const Real* moments, Real* curvature, Real* slope, Real* residual,
                             Real* variance, Index frames, Index depth, Index height, Index width,
                             Real beside, Real ridge) {
    constexpr int VALUES = SLOPES + NDIM, PAIRS = VALUES * (VALUES + 1) / 2;
    const Index nodes = depth * height * width;
    for_each_in_rows(frames * depth * height, width, [=](Index row) {
        const Division in_plane = divide(row, height), in_frame = divide(in_plane.quotient, depth);
        return [=](Index x) {
            const Index i = row * width + x, frame = in_frame.quotient, node = i - frame * nodes;
            Real m[PAIRS] = {};
            ROLLED
            for (int near = 0; near < (NDIM == 3 ? 27 : 9); ++near) {
                const int dz = NDIM == 3 ? near / 9 - 1 : 0, dy = near / 3 % 3 - 1, dx = near % 3 - 1;
                const Real weight = window_weight(in_frame.remainder, dz, depth, beside) *
                                    window_weight(in_plane.remainder, dy, height, beside) *
                                    window_weight(x, dx, width, beside);
                if (weight == 0) continue;
                const Real* cell = moments + (i + (dz * height + dy) * width + dx) * PAIRS;
                SIDE_BY_SIDE
                for (int k = 0; k < PAIRS; ++k) m[k] += weight * cell[k];
            }
            const Real share = 1 / m[pair_of(ONE, ONE)];
            const auto covariance = [&](int a, int b) {
                return share * (m[pair_of(a, b)] - share * m[pair_of(ONE, a)] * m[pair_of(ONE, b)]);
            };
            const auto at_least_0 = [](Real value) { return value > 0 ? value : Real(0); };
            const Real inverse = 1 / (at_least_0(covariance(REFERENCE, REFERENCE)) + ridge);
            // What is left of a covariance, once a gain and an offset on the reference are fitted.
            const auto left = [&](int a, int b) {
                return covariance(a, b) - inverse * covariance(REFERENCE, a) * covariance(REFERENCE, b);
            };
            residual[i] = at_least_0(left(FRAME, FRAME));
            variance[i] = at_least_0(covariance(FRAME, FRAME));
            UNROLL
            for (int a = 0; a < NDIM; ++a) {
                slope[(frame * NDIM + a) * nodes + node] = left(SLOPES + a, FRAME);
                UNROLL
                for (int b = 0; b < NDIM; ++b) {
                    curvature[((frame * NDIM + a) * NDIM + b) * nodes + node] = left(SLOPES + a, SLOPES + b);
                }
            }
        };
    });
}

// From those moments, on a grid of nodes. See `FlowEquations` in backend/terms.py.
KERNEL flow_equations(const Real* moments, Real* curvature, Real* slope, Real* residual, Real* variance,
                      Index ndim, Index frames, Index depth, Index height, Index width, Real beside,
                      Real ridge) {
    if (ndim == 2) {
        window_equations<2>(moments, curvature, slope, residual, variance, frames, depth, height,
                            width, beside, ridge);
    } else {
        window_equations<3>(moments, curvature, slope, residual, variance, frames, depth, height,
                            width, beside, ridge);
    }
}
