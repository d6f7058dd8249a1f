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

// With r = sparse - x and e the larger of |pooled|^2 / limit.re and |pooled, summed over five
// frames|^2 / limit.im: sparse = max(0, 1 - 1 / e) * r, and x += sparse. A voxel's limits are
// `scale` times its `levels`, and `powers` gets the sums over frames of those two squares. One that is
// over its limit counts as `outlier_share` of that limit.
KERNEL keep_sparse(Complex* x, Complex* sparse, const Complex* pooled, const Complex* levels,
                   Complex* powers, Index frames, Index count, Real scale, Real least_limit,
                   Real outlier_share) {
    for_each_packed(count, [=](auto column) {
        using Value = decltype(load(x, column));
        const auto pooled_in = [=](Index frame) {
            return frame < frames ? load(pooled, column + frame * count) : Value{};
        };
        Value limit = scale * load(levels, column), sums{};
        limit.re += least_limit, limit.im += least_limit;
        const auto zero = sums.re, one = zero + Real(1);
        Value before2{}, before{}, now = pooled_in(0), next = pooled_in(1);
        for (Index frame = 0; frame < frames; ++frame) {
            const auto i = column + frame * count;
            const Value next2 = pooled_in(frame + 2);
            const auto brief = abs2(now), longer = abs2(before2 + before + now + next + next2);
            const auto brief_share = brief > limit.re ? limit.re / brief : one;
            const auto longer_share = longer > limit.im ? limit.im / longer : one;
            sums.re += brief > limit.re ? outlier_share * limit.re : brief;
            sums.im += longer > limit.im ? outlier_share * limit.im : longer;
            const auto gain = one - (brief_share < longer_share ? brief_share : longer_share);
            const Value shrunk = load(x, i), kept = gain * (load(sparse, i) - shrunk);
            store(sparse, i, kept);
            store(x, i, shrunk + kept);
            before2 = before, before = now, now = next, next = next2;
        }
        store(powers, column, sums);
    });
}
