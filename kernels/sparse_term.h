// The sparse term: what shrinkage takes from a small region, where that stands out, is put back.
#pragma once
#include "grid.h"

// x -= sparse, and sparse = the x that came in.
KERNEL set_sparse_aside(Complex* x, Complex* sparse, Index count) {
    for_each_packed(count, [=](auto i) {
        const auto whole = load(x, i);
        store(x, i, whole - load(sparse, i));
        store(sparse, i, whole);
    });
}

// pooled = whole - x, summed over each voxel and its neighbours in space.
KERNEL pool_removed(const Complex* whole, const Complex* x, Complex* pooled, Index frames, Index depth,
                    Index height, Index width) {
    for_each_voxel(Grid{frames, depth, height, width, false, frames}, [=](auto i, Neighbours near) {
        const auto across = [](Steps s, auto at, auto term) {
            return s.ahead ? term(at + s.back) + term(at) + term(at + s.ahead) : term(at);
        };
        const auto removed = [=](auto at) { return load(whole, at) - load(x, at); };
        const auto line = [=](auto at) { return across(near.x, at, removed); };
        const auto plane = [=](auto at) { return across(near.y, at, line); };
        store(pooled, i, across(near.z, i, plane));
    });
}

// A voxel's two limits are `scale` times its `levels`, and at least `least`.
struct Limits {
    const Complex* levels;
    Real scale, least;

    template <class Voxel>
    INLINE auto at(Voxel column) const {
        auto limit = scale * load(levels, column);
        limit.re += least, limit.im += least;
        return limit;
    }
};

// With r = sparse - x and e the larger of |pooled|^2 / limit.re and |over_five|^2 / limit.im:
// sparse = max(0, 1 - 1 / e) * r, and x += sparse. Those two squares are added to `sums`. One that is
// over its limit counts as `outlier_share` of that limit.
template <class Voxel, class Value>
INLINE void keep_at(Complex* x, Complex* sparse, Voxel i, Value pooled, Value over_five, Value limit,
                    Real outlier_share, Value& sums) {
    const auto brief = abs2(pooled), longer = abs2(over_five), one = Value{}.re + Real(1);
    const auto brief_share = brief > limit.re ? limit.re / brief : one;
    const auto longer_share = longer > limit.im ? limit.im / longer : one;
    sums.re += brief > limit.re ? outlier_share * limit.re : brief;
    sums.im += longer > limit.im ? outlier_share * limit.im : longer;
    const auto gain = one - (brief_share < longer_share ? brief_share : longer_share);
    const Value shrunk = load(x, i), kept = gain * (load(sparse, i) - shrunk);
    store(sparse, i, kept);
    store(x, i, shrunk + kept);
}

// `keep_at` every voxel, with `pooled` summed over five frames. `powers` gets the sums over frames.
KERNEL keep_sparse(Complex* x, Complex* sparse, const Complex* pooled, const Complex* levels,
                   Complex* powers, Index frames, Index count, Real scale, Real least_limit,
                   Real outlier_share) {
    for_each_packed(count, [=](auto column) {
        using Value = decltype(load(x, column));
        const auto pooled_in = [=](Index frame) {
            return frame < frames ? load(pooled, column + frame * count) : Value{};
        };
        const Value limit = Limits{levels, scale, least_limit}.at(column);
        Value before2{}, before{}, now = pooled_in(0), next = pooled_in(1), sums{};
        for (Index frame = 0; frame < frames; ++frame) {
            const Value next2 = pooled_in(frame + 2), over_five = before2 + before + now + next + next2;
            keep_at(x, sparse, column + frame * count, now, over_five, limit, outlier_share, sums);
            before2 = before, before = now, now = next, next = next2;
        }
        store(powers, column, sums);
    });
}
