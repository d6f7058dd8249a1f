// The passes over the image in one iteration of the momentum solver.
#pragma once
#include "grid.h"
#include "shrinkage.h"

// share = the part of each voxel's gradient Dx that p-shrinkage removes. Sums: the Huber cost.
KERNEL gradient_shares(Sums* sums, const Complex* x, Real* share, Index frames, Index depth,
                       Index height, Index width, Index periodic_time, Index period,
                       Real time_weight, Real space_weight, Real threshold, Real p) {
    const Grid grid{frames, depth, height, width, periodic_time != 0, period};
    const Real time2 = time_weight * time_weight, space2 = space_weight * space_weight;
    with_shrinkage(threshold, p, [=](auto rule) {
        sum_over_voxels(grid, sums, [=](auto i, Neighbours near) {
            const auto change2 = [=](Steps s) { return abs2(load(x, i + s.ahead) - load(x, i)); };
            const auto magnitude2 = time2 * (change2(near.t) + change2(near.second_t)) +
                                    space2 * (change2(near.z) + change2(near.y) + change2(near.x));
            const auto removed = rule.removed(magnitude2);
            store(share, i, removed);
            return rule.huber(magnitude2, removed);
        });
    });
}

// normal = x - step * (normal - target + stiffness * D^H (share * Dx)), where normal comes in as
// A^H A x and target is A^H y. Sums: Re <x, normal / 2 - target>.
KERNEL descend(Sums* sums, const Complex* x, Complex* normal, const Complex* target,
               const Real* share, Index frames, Index depth, Index height, Index width,
               Index periodic_time, Index period, Real time_weight, Real space_weight,
               Real stiffness, Real step) {
    const Grid grid{frames, depth, height, width, periodic_time != 0, period};
    const Real time2 = time_weight * time_weight, space2 = space_weight * space_weight;
    sum_over_voxels(grid, sums, [=](auto i, Neighbours near) {
        const auto here = load(x, i), seen = load(normal, i), wanted = load(target, i);
        const auto outflow = [=](Steps s) {
            return load(share, i) * (here - load(x, i + s.ahead)) +
                   load(share, i + s.back) * (here - load(x, i + s.back));
        };
        const auto roughness = time2 * (outflow(near.t) + outflow(near.second_t)) +
                               space2 * (outflow(near.z) + outflow(near.y) + outflow(near.x));
        store(normal, i, here - step * (seen - wanted + stiffness * roughness));
        return dot(here, Real(0.5) * seen - wanted);
    });
}

// previous = x + momentum * (x - previous). Sums: |x - previous|^2 and |x|^2.
KERNEL extrapolate(Sums* sums, const Complex* x, Complex* previous, Index count, Real momentum) {
    sum_over(count, sums, [=](Index i) {
        const Complex here = load(x, i), change = here - load(previous, i);
        store(previous, i, here + momentum * change);
        return Sums{abs2(change), abs2(here)};
    });
}
