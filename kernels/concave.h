// The proximal maps of the four concave penalties in Parekh and Selesnick (2017).
#pragma once
#include "numbers.h"

// Each penalty is phi(x; a) = f(a x) / a, where f(0) = 0, f'(0) = 1 and f''(0) = -1.
struct Concave {
    Index kind;  // 0 rational, 1 log, 2 arctan, 3 Laplace

    INLINE Real value(Real u) const {
        const Real root3 = Real(1.7320508075688772);
        if (kind == 0) return u / (1 + u / 2);
        if (kind == 1) return log1p(u);
        if (kind == 2) return 2 / root3 * atan(root3 * u / (2 + u));
        return -expm1(-u);
    }

    INLINE Real slope(Real u) const {
        if (kind == 0) return 1 / ((1 + u / 2) * (1 + u / 2));
        if (kind == 1) return 1 / (1 + u);
        if (kind == 2) return 1 / (1 + u + u * u);
        return exp(-u);
    }

    // -f''(u), given f'(u)
    INLINE Real bend(Real u, Real slope) const {
        if (kind == 0) return slope / (1 + u / 2);
        if (kind == 1) return slope * slope;
        if (kind == 2) return slope * slope * (1 + 2 * u);
        return slope;
    }
};

// Replaces each y^2 by x / y, where x + weight * phi'(x) = y. The left side is convex, and rises if
// a * weight < 1, so Newton's steps from y fall steadily to the root. Sums: weight * phi(x).
KERNEL concave_gains(Sums* sums, Real* values, Index count, Real weight, Real a, Index kind) {
    const Concave f{kind};
    sum_over(count, sums, [=](Index i) {
        const Real y = values[i] > 0 ? sqrt(values[i]) : Real(0);
        Real x = y > weight ? y : Real(0);
        for (int step = 0; step < 60 && x > 0; ++step) {
            const Real slope = f.slope(a * x);
            const Real next = x - (x + weight * slope - y) / (1 - a * weight * f.bend(a * x, slope));
            if (!(next < x)) break;
            x = next > 0 ? next : Real(0);
        }
        values[i] = x > 0 ? x / y : Real(0);
        return Sums{weight * (a > 0 ? f.value(a * x) / a : x), 0};
    });
}
