// The passes of the splitting solvers: differences, shrinkage, and the sweep along time.
#pragma once
#include "grid.h"
#include "shrinkage.h"

// out = weight * (x[next] - x) along `axis`, which counts t, z, y, x, second t. Sums: none.
KERNEL difference(Sums* sums, const Complex* x, Complex* out, Index frames, Index depth,
                  Index height, Index width, Index periodic_time, Index period, Index axis,
                  Real weight) {
    const Grid grid{frames, depth, height, width, periodic_time != 0, period};
    sum_over_voxels(grid, sums, [=](auto i, Neighbours near) {
        store(out, i, weight * (load(x, i + near.along(axis).ahead) - load(x, i)));
        return decltype(abs2(load(out, i))){};
    });
}

// out += the adjoint of `difference`. Sums: none.
KERNEL add_difference_adjoint(Sums* sums, const Complex* field, Complex* out, Index frames,
                              Index depth, Index height, Index width, Index periodic_time,
                              Index period, Index axis, Real weight) {
    const Grid grid{frames, depth, height, width, periodic_time != 0, period};
    sum_over_voxels(grid, sums, [=](auto i, Neighbours near) {
        const Steps s = near.along(axis);
        const Real entering = s.back ? weight : Real(0), leaving = s.ahead ? weight : Real(0);
        store(out, i, load(out, i) + entering * load(field, i + s.back) - leaving * load(field, i));
        return decltype(abs2(load(out, i))){};
    });
}

// p-shrinks the vectors field[:, i] of a (components, count) array into `out`, which may be `field`.
// Sums: the penalty.
KERNEL shrink_vectors(Sums* sums, const Complex* field, Complex* out, Index components, Index count,
                      Real threshold, Real p) {
    with_shrinkage(threshold, p, [=](auto rule) {
        const auto shrink = [=](Index length) {
            sum_over(count, sums, [=](Index i) {
                Real magnitude2 = 0;
                for (Index c = 0; c < length; ++c) magnitude2 += abs2(load(field, c * count + i));
                const Real removed = rule.removed(magnitude2);
                for (Index c = 0; c < length; ++c)
                    store(out, c * count + i, (Real(1) - removed) * load(field, c * count + i));
                return Sums{shrunk_penalty(rule, magnitude2, removed), 0};
            });
        };
        // With the usual lengths known to the compiler, the loop over vectors is vectorised.
        if (!VECTORISED) shrink(components);
        else if (components == 1) shrink(1);
        else if (components == 2) shrink(2);
        else if (components == 3) shrink(3);
        else shrink(components);
    });
}

// Solves, for each column of the (frames, count) array x, the symmetric tridiagonal system with
// -coupling beside the diagonal. `inverse_pivots` are those of its LDL factors.
KERNEL sweep_time(Complex* x, const Real* inverse_pivots, Index frames, Index count, Real coupling) {
    for_each_packed(count, [=](auto column) {
        decltype(load(x, column)) carried{};
        for (Index frame = 0; frame < frames; ++frame) {
            const auto i = column + frame * count;
            store(x, i, carried = load(inverse_pivots, i) * (load(x, i) + coupling * carried));
        }
        for (Index frame = frames - 2; frame >= 0; --frame) {
            const auto i = column + frame * count;
            store(x, i, carried = load(x, i) + (coupling * load(inverse_pivots, i)) * carried);
        }
    });
}
