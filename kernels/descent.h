// What one iteration of the momentum solver does at a voxel.
#pragma once
#include "grid.h"

// The squared weights of the differences in time and in space.
struct AxisWeights {
    Real time2, space2;
};

#define LATTICE_PARAMETERS                                                                  \
    Index frames, Index depth, Index height, Index width, Index periodic_time, Index period, \
        Real time_weight, Real space_weight
#define LATTICE Grid{frames, depth, height, width, periodic_time != 0, period}
#define AXIS_WEIGHTS AxisWeights{time_weight * time_weight, space_weight * space_weight}

// |Dx|^2
template <class Voxel>
INLINE auto gradient_squared(const Complex* x, Voxel i, Neighbours near, AxisWeights weights) {
    const auto change2 = [=](Steps s) { return abs2(load(x, i + s.ahead) - load(x, i)); };
    return weights.time2 * (change2(near.t) + change2(near.second_t)) +
           weights.space2 * (change2(near.z) + change2(near.y) + change2(near.x));
}

// One axis's term of D^H (share * Dx), from the shares at the voxel and at the one behind it.
template <class Voxel, class Share>
INLINE auto outflow(const Complex* x, Voxel i, Steps s, Share own, Share behind) {
    const auto here = load(x, i);
    return own * (here - load(x, i + s.ahead)) + behind * (here - load(x, i + s.back));
}

// normal = x - step * (normal - target + smoothing), where normal comes in as A^H A x and target is
// A^H y. Returns Re <x, normal / 2 - target>.
template <class Voxel, class Value>
INLINE auto step_down(const Complex* x, Complex* normal, const Complex* target, Voxel i,
                      Value smoothing, Real step) {
    const auto here = load(x, i), seen = load(normal, i), wanted = load(target, i);
    store(normal, i, here - step * (seen - wanted + smoothing));
    return dot(here, Real(0.5) * seen - wanted);
}

// previous = x + momentum * (x - previous). Returns |x - previous|^2 and |x|^2.
INLINE Sums step_beyond(Complex here, Complex* previous, Index i, Real momentum) {
    const Complex change = here - load(previous, i);
    store(previous, i, here + momentum * change);
    return {abs2(change), abs2(here)};
}
