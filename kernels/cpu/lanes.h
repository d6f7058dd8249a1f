// SIMD vectors with one independent problem in each lane.
#pragma once
#include "cpu/loops.h"

#ifdef __AVX2__
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

template <class T>
struct VectorOf {
    typedef T type __attribute__((vector_size(VECTOR_BYTES)));
};
template <class T>
using Vector = typename VectorOf<T>::type;
template <class T>
constexpr int LANES = VECTOR_BYTES / sizeof(T);

template <class V>
INLINE V lane_sqrt(V v) {
    for (unsigned lane = 0; lane < sizeof(V) / sizeof(v[0]); ++lane) v[lane] = sqrt(v[lane]);
    return v;
}

template <class V>
INLINE V lane_abs(V v) {
    return v < 0 ? -v : v;
}

template <class Mask>
INLINE bool any_lane(Mask mask) {
    auto any = mask[0];
    for (unsigned lane = 1; lane < sizeof(Mask) / sizeof(any); ++lane) any |= mask[lane];
    return any != 0;
}

// sum += a * b and sum += conj(a) * b, ordered so that each is four fused multiply-adds.
template <class V>
INLINE void add_product(ComplexOf<V>& sum, ComplexOf<V> a, ComplexOf<V> b) {
    sum.re = sum.re + a.re * b.re - a.im * b.im;
    sum.im = sum.im + a.re * b.im + a.im * b.re;
}

template <class V>
INLINE void add_conj_product(ComplexOf<V>& sum, ComplexOf<V> a, ComplexOf<V> b) {
    sum.re = sum.re + a.re * b.re + a.im * b.im;
    sum.im = sum.im + a.re * b.im - a.im * b.re;
}
