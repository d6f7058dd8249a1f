// The stages of fft.h's transforms. They are slow to compile, so all kernels share one copy.
// Values go member by member: whole copies pass through narrow registers, and stall the loads.
#include "cpu/fft.h"

#include "butterflies.h"

namespace {

// One stage of a transform of `line`. It works on each run of `span` points.
struct Stage {
    Wide* line;
    Index length, span;
    const Index* radix;
    const Complex* twiddles;  // the radix's roots of unity; then those of each butterfly of a run

    bool is_last() const { return span == *radix; }

    Stage next() const {
        const Index butterflies = divide(span, *radix).quotient;
        const Complex* later = twiddles + *radix + (*radix - 1) * (butterflies - 1);
        return {line, length, butterflies, radix + 1, later};
    }
};

// Without negating a part of `a`, which would take a step of its own.
INLINE Wide conj_product(Complex a, Wide b) {
    return {a.re * b.re + a.im * b.im, a.re * b.im - a.im * b.re};
}

// Of a butterfly's points, only the first `used` are read going forward, or written going back.
template <int radix, int used, bool inverse, bool twiddled>
INLINE void butterfly_at(Wide* at, Index stride, const Complex* roots, const Complex* twiddles) {
    Wide a[radix];
#pragma GCC unroll 16
    for (int k = 0; k < radix; ++k) {
        a[k] = inverse || k < used ? Wide{at[k * stride].re, at[k * stride].im} : Wide{};
        if (inverse && twiddled && k > 0) a[k] = conj_product(twiddles[k - 1], a[k]);
    }
    butterfly<radix, inverse>(a, roots);
#pragma GCC unroll 16
    for (int k = 0; k < (inverse ? used : radix); ++k) {
        if (!inverse && twiddled && k > 0) a[k] = twiddles[k - 1] * a[k];
        at[k * stride].re = a[k].re, at[k * stride].im = a[k].im;
    }
}

template <int radix, int used, bool inverse>
__attribute__((noinline)) void run_stage(const Stage& stage, Wide* __restrict line) {
    const Index span = stage.span, stride = span / radix;
    Complex roots[radix];
    std::copy_n(stage.twiddles, radix, roots);
    for (Wide* run = line; run < line + stage.length; run += span) {
        butterfly_at<radix, used, inverse, false>(run, stride, roots, nullptr);  // its factors are 1
        const Complex* twiddles = stage.twiddles + radix;
        for (Wide* at = run + 1; at < run + stride; ++at, twiddles += radix - 1)
            butterfly_at<radix, used, inverse, true>(at, stride, roots, twiddles);
    }
}

// The last stage, the weights, and that stage's inverse.
template <int radix, class Weight>
__attribute__((noinline)) void turn_back(const Stage& stage, Wide* __restrict line,
                                         const Weight* weights) {
    Complex roots[radix];
    std::copy_n(stage.twiddles, radix, roots);
    for (Wide* run = line; run < line + stage.length; run += radix, weights += radix) {
        Wide a[radix];
#pragma GCC unroll 16
        for (int k = 0; k < radix; ++k) a[k] = {run[k].re, run[k].im};
        butterfly<radix, false>(a, roots);
#pragma GCC unroll 16
        for (int k = 0; k < radix; ++k) a[k] = weights[k] * a[k];
        butterfly<radix, true>(a, roots);
#pragma GCC unroll 16
        for (int k = 0; k < radix; ++k) run[k].re = a[k].re, run[k].im = a[k].im;
    }
}

// body(the radix, as a constant)
template <int... supported, class Body>
INLINE void with_one_of(Index radix, Body body) {
    ((radix == supported ? body(std::integral_constant<int, supported>()) : void()), ...);
}

template <class Body>
INLINE void with_radix(const Stage& stage, Body body) {
    with_one_of<2, 3, 4, 5, 7, 8, 11, 13>(*stage.radix, body);
}

// A first stage that `skips_padding` leaves out the second half of the line.
template <bool inverse>
void run(const Stage& stage, bool skips_padding) {
    if (skips_padding)
        with_one_of<2, 4, 8>(*stage.radix,
                             [&](auto r) { run_stage<r(), r() / 2, inverse>(stage, stage.line); });
    else with_radix(stage, [&](auto r) { run_stage<r(), r(), inverse>(stage, stage.line); });
}

// Goes `forward` from this stage, calls last(the last stage), and goes `back` to this one.
template <bool forward, bool back, class Last>
void run_from(const Stage& stage, bool skips_padding, Last last) {
    if (stage.is_last()) return last(stage);
    if (forward) run<false>(stage, skips_padding);
    run_from<forward, back>(stage.next(), false, last);
    if (back) run<true>(stage, skips_padding);
}

template <bool forward, bool back, class Last>
void run_all(const Fft& fft, Wide* line, Index used, Last last) {
    if (fft.length == 1) return;
    const Stage first{line, fft.length, fft.length, fft.radices, fft.twiddles};
    const bool skips_padding = 2 * used <= fft.length && *first.radix % 2 == 0 && !first.is_last();
    if (forward) std::fill(line + used, line + (skips_padding ? fft.length / 2 : fft.length), Wide{});
    run_from<forward, back>(first, skips_padding, last);
}

}  // namespace

void Fft::forward(Wide* line, Index used) const {
    run_all<true, false>(*this, line, used, [](const Stage& last) { run<false>(last, false); });
}

void Fft::inverse(Wide* line, Index used) const {
    run_all<false, true>(*this, line, used, [](const Stage& last) { run<true>(last, false); });
}

template <class Weight>
void Fft::convolve(Wide* line, Index used, const Weight* weights) const {
    run_all<true, true>(*this, line, used, [=](const Stage& last) {
        with_radix(last, [&](auto r) { turn_back<r()>(last, line, weights); });
    });
}

template void Fft::convolve(Wide*, Index, const Real*) const;
template void Fft::convolve(Wide*, Index, const Lanes*) const;
