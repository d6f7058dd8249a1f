// Number types. Every kernel source is compiled once for each precision.
// No standard header is included here or in any shared header: NVRTC has none.
#pragma once

#ifdef DOUBLE_PRECISION
using Real = double;
#else
using Real = float;
#endif
using Index = long long;

// T is a scalar, or on the CPU a SIMD vector that holds one independent problem in each lane.
template <class T>
struct alignas(2 * sizeof(T) <= 16 && ALIGNED_COMPLEX ? 2 * sizeof(T) : alignof(T)) ComplexOf {
    T re, im;
};
using Complex = ComplexOf<Real>;

template <class T>
INLINE ComplexOf<T> operator+(ComplexOf<T> a, ComplexOf<T> b) {
    return {a.re + b.re, a.im + b.im};
}

template <class T>
INLINE ComplexOf<T> operator-(ComplexOf<T> a, ComplexOf<T> b) {
    return {a.re - b.re, a.im - b.im};
}

template <class S, class T>
INLINE ComplexOf<T> operator*(S scale, ComplexOf<T> a) {
    return {scale * a.re, scale * a.im};
}

template <class S, class T>
INLINE ComplexOf<T> operator*(ComplexOf<S> a, ComplexOf<T> b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

template <class T>
INLINE ComplexOf<T> conj(ComplexOf<T> a) {
    return {a.re, -a.im};
}

// Re(conj(a) b)
template <class T>
INLINE T dot(ComplexOf<T> a, ComplexOf<T> b) {
    return a.re * b.re + a.im * b.im;
}

template <class T>
INLINE T abs2(ComplexOf<T> a) {
    return dot(a, a);
}

struct Division {
    Index quotient, remainder;
};

// For counts below 2^32, such as a series' rows or a frame's voxels. A GPU has no instruction for
// division, and in 64 bits it takes several times as many as in 32.
INLINE Division divide(Index count, Index by) {
    const unsigned quotient = unsigned(count) / unsigned(by);
    return {quotient, unsigned(count) - quotient * unsigned(by)};
}

// What a reducing kernel returns for each element: up to two sums, added up side by side.
template <class T>
struct SumsOf {
    T first, second;
};
using Sums = SumsOf<Real>;

// A kernel's body reads and writes through these, so that a CPU can give it a pack of indices.
INLINE Real load(const Real* array, Index i) { return array[i]; }
INLINE void store(Real* array, Index i, Real value) { array[i] = value; }

// Member by member: the CPU vectoriser gives up on a loop that copies a whole struct.
INLINE Complex load(const Complex* array, Index i) { return {array[i].re, array[i].im}; }

INLINE void store(Complex* array, Index i, Complex value) {
    array[i].re = value.re;
    array[i].im = value.im;
}
