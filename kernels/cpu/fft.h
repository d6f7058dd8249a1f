// In-place mixed-radix FFTs, one transform in each SIMD lane.
// The forward transform leaves its output in digit-reversed order and the inverse starts from it:
// a convolution never needs the natural order, so nothing is ever permuted.
#pragma once
#include "cpu/packs.h"

#include "butterflies.h"

// `radices` ends with 0, and `twiddles[k]` is exp(-2 pi i k / length).
struct Fft {
    Index length;
    const Index* radices;
    const Complex* twiddles;

    // One stage, over every run of `span` points. The last stage has no twiddle factors.
    template <int radix, bool inverse, bool last>
    __attribute__((noinline)) void stage(Wide* __restrict line, Index span) const {
        const Index stride = last ? 1 : span / radix, runs = length / span;
        Complex roots[radix];
        for (int k = 0; k < radix; ++k) roots[k] = twiddles[k * (length / radix)];
        for (Wide* run = line; run < line + length; run += span)
            for (Index j = 0; j < stride; ++j) {
                Wide a[radix];
#pragma GCC unroll 16
                for (int k = 0; k < radix; ++k) {
                    a[k] = {run[j + k * stride].re, run[j + k * stride].im};
                    if (inverse && !last && k > 0) a[k] = conj(twiddles[j * k * runs]) * a[k];
                }
                butterfly<radix, inverse>(a, roots);
#pragma GCC unroll 16
                for (int k = 0; k < radix; ++k) {
                    if (!inverse && !last && k > 0) a[k] = twiddles[j * k * runs] * a[k];
                    run[j + k * stride].re = a[k].re;
                    run[j + k * stride].im = a[k].im;
                }
            }
    }

    template <bool inverse, int... supported>
    void dispatch(Index radix, Wide* line, Index span) const {
        ((radix != supported ? void()
          : span == radix    ? stage<supported, inverse, true>(line, span)
                             : stage<supported, inverse, false>(line, span)),
         ...);
    }

    template <bool inverse>
    void stage_of(Index radix, Wide* line, Index span) const {
        dispatch<inverse, 2, 3, 4, 5, 7, 8, 11, 13>(radix, line, span);
    }

    void forward(Wide* line) const {
        Index span = length;
        for (const Index* radix = radices; *radix; span /= *radix++)
            stage_of<false>(*radix, line, span);
    }

    // Not divided by the length.
    void inverse(Wide* line) const {
        const Index* radix = radices;
        while (*radix) ++radix;
        for (Index span = 1; radix-- != radices;) stage_of<true>(*radix, line, span *= *radix);
    }
};
