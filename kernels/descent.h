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

// The weighted sum of term(an axis's steps). Most series have no depth and no second time axis.
template <class Term>
INLINE auto sum_over_axes(Neighbours near, AxisWeights weights, Term term) {
    auto in_time = term(near.t), in_space = term(near.y) + term(near.x);
    if (near.second_t.back || near.second_t.ahead) in_time = in_time + term(near.second_t);
    if (near.z.back || near.z.ahead) in_space = in_space + term(near.z);
    return weights.time2 * in_time + weights.space2 * in_space;
}

// |Dx|^2
template <class Voxel>
INLINE auto gradient_squared(const Complex* x, Voxel i, Neighbours near, AxisWeights weights) {
    const auto here = load(x, i);
    return sum_over_axes(near, weights, [=](Steps s) { return abs2(load(x, i + s.ahead) - here); });
}

// One axis's term of D^H (share * Dx), from the shares at the voxel and at the one behind it.
template <class Voxel, class Share>
INLINE auto outflow(const Complex* x, Voxel i, Steps s, Share own, Share behind) {
    const auto here = load(x, i);
    return own * (here - load(x, i + s.ahead)) + behind * (here - load(x, i + s.back));
}

// A step down the gradient at x, which starts from x + push * (x - behind).
struct Stride {
    const Complex* behind;
    Real push, step;
};

// normal = start - step * (normal - target + smoothing), where normal comes in as A^H A x and target
// is A^H y. Returns Re <x, normal / 2 - target>.
template <class Voxel, class Value>
INLINE auto step_down(const Complex* x, Complex* normal, const Complex* target, Voxel i,
                      Value smoothing, Stride stride) {
    const auto here = load(x, i), seen = load(normal, i), wanted = load(target, i);
    const auto start = stride.push ? here + stride.push * (here - load(stride.behind, i)) : here;
    store(normal, i, start - stride.step * (seen - wanted + smoothing));
    return dot(here, Real(0.5) * seen - wanted);
}

// previous = x + momentum * (x - previous). Returns |x - previous|^2 and |x|^2.
template <class Value, class Voxel>
INLINE auto step_beyond(Value here, Complex* previous, Voxel i, Real momentum) {
    const Value change = here - load(previous, i);
    store(previous, i, here + momentum * change);
    return SumsOf<decltype(abs2(here))>{abs2(change), abs2(here)};
}
