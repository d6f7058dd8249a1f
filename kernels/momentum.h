// The passes over the image in one iteration of the momentum solver.
#pragma once
#include "descent.h"
#include "shrinkage.h"

// share = the part of each voxel's gradient Dx that p-shrinkage removes. Sums: the Huber cost.
KERNEL gradient_shares(Sums* sums, const Complex* x, Real* share, LATTICE_PARAMETERS,
                       Real threshold, Real p) {
    const Grid grid = LATTICE;
    const AxisWeights weights = AXIS_WEIGHTS;
    with_shrinkage(threshold, p, [=](auto rule) {
        sum_over_voxels(grid, sums, [=](auto i, Neighbours near) {
            const auto magnitude2 = gradient_squared(x, i, near, weights);
            const auto removed = rule.removed(magnitude2);
            store(share, i, removed);
            return rule.huber(magnitude2, removed);
        });
    });
}

// `step_down`, with stiffness * D^H (share * Dx) as the smoothing.
KERNEL descend(Sums* sums, const Complex* x, Complex* normal, const Complex* target,
               const Real* share, LATTICE_PARAMETERS, Real stiffness, const Complex* behind,
               Real push, Real step) {
    const AxisWeights weights = AXIS_WEIGHTS;
    sum_over_voxels(LATTICE, sums, [=](auto i, Neighbours near) {
        const auto roughness = sum_over_axes(near, weights, [=](Steps s) {
            return outflow(x, i, s, load(share, i), load(share, i + s.back));
        });
        return step_down(x, normal, target, i, stiffness * roughness, {behind, push, step});
    });
}

KERNEL extrapolate(Sums* sums, const Complex* x, Complex* previous, Index count, Real momentum) {
    sum_over_packed(count, sums, [=](auto i) { return step_beyond(load(x, i), previous, i, momentum); });
}
