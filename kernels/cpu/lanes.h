// SIMD vectors with one independent problem in each lane.
#pragma once
#include "cpu/platform.h"

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX2__)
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

template <class V, class Function>
INLINE V in_each_lane(V v, Function function) {
    for (unsigned lane = 0; lane < sizeof(V) / sizeof(v[0]); ++lane) v[lane] = function(v[lane]);
    return v;
}

template <class V>
INLINE auto lane_sum(V v) {
    auto sum = v[0];
    for (unsigned lane = 1; lane < sizeof(V) / sizeof(sum); ++lane) sum += v[lane];
    return sum;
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

// A real vector offers what a number and a complex vector do, so that an algorithm is written once.
#define FOR_REAL_LANES(V)                                                                      \
    INLINE V sqrt(V a) { return in_each_lane(a, [](auto x) { return sqrt(x); }); }             \
    INLINE V log(V a) { return in_each_lane(a, [](auto x) { return log(x); }); }               \
    INLINE V pow(V a, Real b) { return in_each_lane(a, [=](auto x) { return pow(x, b); }); }   \
    INLINE V conj(V a) { return a; }                                                           \
    INLINE V dot(V a, V b) { return a * b; }                                                   \
    INLINE V abs2(V a) { return a * a; }                                                       \
    INLINE V real_part(V a) { return a; }                                                      \
    INLINE void add_product(V& sum, V a, V b) { sum += a * b; }                                \
    INLINE void add_conj_product(V& sum, V a, V b) { sum += a * b; }                           \
    INLINE void add_split_product(V& sum, V&, V a, V b) { sum += a * b; }
FOR_REAL_LANES(Vector<float>)
FOR_REAL_LANES(Vector<double>)

template <class V>
INLINE V real_part(ComplexOf<V> a) {
    return a.re;
}

// sum + crossed += a * b, as two chains of additions that do not wait for each other.
template <class V>
INLINE void add_split_product(ComplexOf<V>& sum, ComplexOf<V>& crossed, ComplexOf<V> a,
                              ComplexOf<V> b) {
    sum.re += a.re * b.re, crossed.re -= a.im * b.im;
    sum.im += a.re * b.im, crossed.im += a.im * b.re;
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
