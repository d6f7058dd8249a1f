// p-shrinkage, x * max(0, 1 - (threshold / |x|)^(2 - p)): Chartrand (2009), and equations 42 and 43
// of Hu, Lingala and Jacob (2012). Everything is written in squares, which spares a square root.
#pragma once
#include "numbers.h"

// The usual exponents get their own loops, free of pow.
enum class Exponent { one, half, zero, minus_half, any };

template <Exponent kind>
struct Shrinkage {
    Real threshold2, p;

    // The share of x that shrinkage removes: min(1, (threshold / |x|)^(2 - p)).
    template <class T>
    INLINE T removed(T magnitude2) const {
        const T ratio2 = magnitude2 > threshold2 ? threshold2 / magnitude2 : T{} + Real(1);
        if constexpr (kind == Exponent::one) return sqrt(ratio2);
        else if constexpr (kind == Exponent::half) return sqrt(ratio2 * sqrt(ratio2));
        else if constexpr (kind == Exponent::zero) return ratio2;
        else if constexpr (kind == Exponent::minus_half) return ratio2 * sqrt(sqrt(ratio2));
        else if constexpr (VECTORISED) return pow(ratio2, Real(1) - p / Real(2));
        else return exp((Real(1) - p / Real(2)) * log(ratio2));  // a GPU's pow is slow to compile
    }

    // The Huber function whose slope is x * share (Hu's equation 30, over beta).
    template <class T>
    INLINE T huber(T magnitude2, T share) const {
        T excess;
        if constexpr (kind == Exponent::zero) excess = share > 0 ? -threshold2 * log(share) / 2 : T{};
        else excess = (share * magnitude2 - threshold2) * (Real(1) / p);
        return magnitude2 > threshold2 ? excess + threshold2 / Real(2) : magnitude2 / Real(2);
    }
};

template <class Body>
INLINE void for_exponent(Real threshold2, Real p, Body body) {
    if (p == Real(1)) body(Shrinkage<Exponent::one>{threshold2, p});
    else if (p == Real(0.5)) body(Shrinkage<Exponent::half>{threshold2, p});
    else if (p == Real(0)) body(Shrinkage<Exponent::zero>{threshold2, p});
    else if (p == Real(-0.5)) body(Shrinkage<Exponent::minus_half>{threshold2, p});
    else body(Shrinkage<Exponent::any>{threshold2, p});
}

// Looks at p for each value. That costs a GPU nothing, and a loop for each exponent would take five
// times as long to compile.
struct AnyShrinkage {
    Real threshold2, p;

    INLINE Real removed(Real magnitude2) const {
        Real share;
        for_exponent(threshold2, p, [&](auto rule) { share = rule.removed(magnitude2); });
        return share;
    }

    INLINE Real huber(Real magnitude2, Real share) const {
        if (p == Real(0)) return Shrinkage<Exponent::zero>{threshold2, p}.huber(magnitude2, share);
        return Shrinkage<Exponent::any>{threshold2, p}.huber(magnitude2, share);
    }
};

// The penalty whose proximal map the rule is, at the shrunk value (Hu's eta, over beta).
template <class Rule>
INLINE Real shrunk_penalty(Rule rule, Real magnitude2, Real share) {
    return rule.huber(magnitude2, share) - share * share * magnitude2 / Real(2);
}

template <class Body>
INLINE void with_shrinkage(Real threshold, Real p, Body body) {
    if constexpr (VECTORISED) for_exponent(threshold * threshold, p, body);
    else body(AnyShrinkage{threshold * threshold, p});
}
