// In-place mixed-radix FFTs, one transform in each SIMD lane.
// The forward transform leaves its output in digit-reversed order and the inverse starts from it:
// a convolution never needs the natural order, so nothing is ever permuted.
#pragma once
#include "cpu/packs.h"

// Multiply by -i in a forward transform, and by +i in an inverse one.
template <bool inverse>
INLINE Wide quarter_turn(Wide a) {
    return inverse ? Wide{-a.im, a.re} : Wide{a.im, -a.re};
}

// The DFT of `radix` points. `roots[k]` is exp(-2 pi i k / radix); odd radices need it.
template <int radix, bool inverse>
INLINE void butterfly(Wide* a, const Complex* roots) {
    if constexpr (radix == 2) {
        const Wide difference = a[0] - a[1];
        a[0] = a[0] + a[1];
        a[1] = difference;
    } else if constexpr (radix % 2 == 0) {
        constexpr int half = radix / 2;
        Wide even[half], odd[half];
#pragma GCC unroll 8
        for (int k = 0; k < half; ++k) even[k] = a[2 * k], odd[k] = a[2 * k + 1];
        butterfly<half, inverse>(even, roots);
        butterfly<half, inverse>(odd, roots);
        odd[half / 2] = quarter_turn<inverse>(odd[half / 2]);
        if constexpr (radix == 8) {
            odd[1] = Real(M_SQRT1_2) * (quarter_turn<inverse>(odd[1]) + odd[1]);
            odd[3] = Real(M_SQRT1_2) * (quarter_turn<inverse>(odd[3]) - odd[3]);
        }
#pragma GCC unroll 8
        for (int k = 0; k < half; ++k) a[k] = even[k] + odd[k], a[k + half] = even[k] - odd[k];
    } else {
        constexpr int half = radix / 2;
        Wide sums[half], differences[half];
        const Wide first = a[0];
#pragma GCC unroll 8
        for (int j = 1; j <= half; ++j) {
            sums[j - 1] = a[j] + a[radix - j];
            differences[j - 1] = a[radix - j] - a[j];
            a[0] = a[0] + sums[j - 1];
        }
#pragma GCC unroll 8
        for (int k = 1; k <= half; ++k) {
            Wide cosines = first + roots[k].re * sums[0], sines = roots[k].im * differences[0];
#pragma GCC unroll 8
            for (int j = 2; j <= half; ++j) {
                cosines = cosines + roots[j * k % radix].re * sums[j - 1];
                sines = sines + roots[j * k % radix].im * differences[j - 1];
            }
            a[k] = cosines + quarter_turn<inverse>(sines);
            a[radix - k] = cosines - quarter_turn<inverse>(sines);
        }
    }
}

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
