// The momentum solver's passes over the image, fused in pairs, and the last step of every sum.
#define RESIDENT_BLOCKS 4
#define SUM_IN_BLOCKS
#include "cuda/loops.h"

#include "descent.h"
#include "shrinkage.h"

// `gradient_shares` and `descend` of momentum.h. The shares behind a voxel are worked out again
// from values that are in the cache, instead of going through memory.
// Sums: Re <x, normal / 2 - target>, and the Huber cost.
KERNEL descend_smoothed(Sums* sums, const Complex* x, Complex* normal, const Complex* target,
                        LATTICE_PARAMETERS, Real knee, Real p, Real stiffness,
                        const Complex* behind, Real push, Real step) {
    const AxisWeights weights = AXIS_WEIGHTS;
    const AnyShrinkage rule{knee * knee, p};
    sum_pairs_over_voxels(LATTICE, sums, [=](Index i, Neighbours near) {
        const Real magnitude2 = gradient_squared(x, i, near, weights);
        const Real own = rule.removed(magnitude2);
        Complex roughness{0, 0};
        ROLLED
        for (int axis = 0; axis < AXES; ++axis) {
            const Steps s = near.along(axis);
            if (!s.back && !s.ahead) continue;
            const Real behind2 = gradient_squared(x, i + s.back, near.seen_from_behind(axis), weights);
            const Real weight2 = is_time(axis) ? weights.time2 : weights.space2;
            roughness = roughness + weight2 * outflow(x, i, s, own, rule.removed(behind2));
        }
        return Sums{step_down(x, normal, target, i, stiffness * roughness, {behind, push, step}),
                    rule.huber(magnitude2, own)};
    });
}

// `extrapolate` of momentum.h; and unless `weight` is 0, mean += weight * (x - mean).
// Sums: |x - previous|^2, or with a mean |x - mean|^2; and |x|^2.
KERNEL advance(Sums* sums, const Complex* x, Complex* previous, Complex* mean, Index count,
               Real momentum, Real weight) {
    sum_over(count, sums, [=](Index i) {
        const Complex here = x[i];
        const Sums moved = step_beyond(here, previous, i, momentum);
        return weight > 0 ? step_beyond(here, mean, i, weight - 1) : moved;
    });
}

// One block adds up `count` partial sums.
KERNEL add_partials(Sums* total, const Sums* partials, Index count) {
    sum_over(count, total, [=](Index i) { return partials[i]; });
}
