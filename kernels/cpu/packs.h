// Neighbouring elements of an array, one in each SIMD lane. A kernel's body is given a `Pack` in
// place of an index, and its loads, arithmetic and stores then work on every lane at once.
#pragma once
#include <utility>

#include "cpu/lanes.h"

constexpr int WIDTH = LANES<Real>;
using Lanes = Vector<Real>;
using Wide = ComplexOf<Lanes>;
using LaneMask = decltype(Lanes{} < Lanes{});

// Lanes of a and b, which are numbered as one run: lane i of the result is number `which(i)`.
template <int (*which)(int), int... lane>
INLINE Lanes pick(Lanes a, Lanes b, std::integer_sequence<int, lane...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, which(lane)...);
#else
    return __builtin_shuffle(a, b, LaneMask{which(lane)...});
#endif
}

template <int (*which)(int)>
INLINE Lanes pick(Lanes a, Lanes b) {
    return pick<which>(a, b, std::make_integer_sequence<int, WIDTH>());
}

// The element in each lane. Shuffles across the halves of an AVX2 register are slow, and this order
// needs none to part real from imaginary. It is its own inverse.
constexpr int element_in(int lane) {
    constexpr int run = 8 / sizeof(Real);
    return VECTOR_BYTES != 32 ? lane : (lane / run % 2 * 2 + lane / run / 2) * run + lane % run;
}

template <int part>
constexpr int parted(int lane) {
    return 2 * element_in(lane) + part;
}

template <int half>
constexpr int joined(int lane) {
    return element_in((half * WIDTH + lane) / 2) + lane % 2 * WIDTH;
}

INLINE Lanes read_lanes(const void* from) {
    Lanes lanes;
    __builtin_memcpy(&lanes, from, sizeof lanes);
    return lanes;
}

INLINE void write_lanes(void* to, Lanes lanes) { __builtin_memcpy(to, &lanes, sizeof lanes); }

// WIDTH elements from `first`. The first `done` of them belong to another pack, and are left alone.
struct Pack {
    Index first;
    int done = 0;

    INLINE Pack operator+(Index offset) const { return {first + offset, done}; }

    INLINE Lanes merge(Lanes fresh, Lanes old) const {
        if (!done) return fresh;
        Lanes elements{};
        for (int lane = 0; lane < WIDTH; ++lane) elements[lane] = element_in(lane);
        return elements >= Real(done) ? fresh : old;
    }
};

// From a pack's order of lanes to that of memory, or back.
INLINE Lanes in_order(Lanes values) { return pick<element_in>(values, values); }
INLINE Wide in_order(Wide values) { return {in_order(values.re), in_order(values.im)}; }

INLINE Lanes load(const Real* array, Pack at) { return in_order(read_lanes(array + at.first)); }

INLINE Wide load(const Complex* array, Pack at) {
    const Lanes low = read_lanes(array + at.first), high = read_lanes(array + at.first + WIDTH / 2);
    return {pick<parted<0>>(low, high), pick<parted<1>>(low, high)};
}

INLINE void store(Real* array, Pack at, Lanes values) {
    write_lanes(array + at.first, in_order(at.merge(values, load(array, at))));
}

INLINE void store(Complex* array, Pack at, Wide values) {
    const Wide old = load(array, at);
    const Lanes re = at.merge(values.re, old.re), im = at.merge(values.im, old.im);
    write_lanes(array + at.first, pick<joined<0>>(re, im));
    write_lanes(array + at.first + WIDTH / 2, pick<joined<1>>(re, im));
}

// Lane i is array[places[i]]. In single precision a complex number moves as one double.
INLINE Wide gather(const Complex* array, const Index* places) {
    constexpr int WORDS = sizeof(Complex) / sizeof(double), HALF = LANES<double>;
    Vector<double> halves[2] = {};
#pragma GCC unroll 16
    for (int word = 0; word < 2 * HALF; ++word) {
        double bits;
        __builtin_memcpy(&bits, &array[places[element_in(word / WORDS)]].re + word % WORDS, sizeof bits);
        halves[word / HALF][word % HALF] = bits;
    }
    const Lanes low = Lanes(halves[0]), high = Lanes(halves[1]);
    return {pick<parted<0>>(low, high), pick<parted<1>>(low, high)};
}

INLINE void scatter(Complex* array, const Index* places, Wide values) {
    constexpr int WORDS = sizeof(Complex) / sizeof(double), HALF = LANES<double>;
    const Vector<double> halves[2] = {Vector<double>(pick<joined<0>>(values.re, values.im)),
                                      Vector<double>(pick<joined<1>>(values.re, values.im))};
#pragma GCC unroll 16
    for (int word = 0; word < 2 * HALF; ++word) {
        const double bits = halves[word / HALF][word % HALF];
        __builtin_memcpy(&array[places[element_in(word / WORDS)]].re + word % WORDS, &bits, sizeof bits);
    }
}

// A pack of which only the first `count` elements lie in the array.
template <class Element>
INLINE auto load_some(const Element* from, Index count) {
    if (count == WIDTH) return load(from, Pack{0});
    Element padded[WIDTH] = {};
    std::copy_n(from, count, padded);
    return load(padded, Pack{0});
}

INLINE void store_some(Complex* to, Index count, Wide values) {
    if (count == WIDTH) return store(to, Pack{0}, values);
    Complex padded[WIDTH] = {};
    store(padded, Pack{0}, values);
    std::copy_n(padded, count, to);
}

// Asks for a pack before it is needed, where the processor would not foresee it.
template <class Element>
INLINE void prefetch(const Element* array, Pack at) {
    for (unsigned byte = 0; byte < WIDTH * sizeof(Element); byte += 64)
        __builtin_prefetch(reinterpret_cast<const char*>(array + at.first) + byte);
}
