// The stages of fft.h's transforms. They are slow to compile, so all kernels share one copy.
#include "cpu/fft.h"

#include "butterflies.h"

namespace {

// One stage, over every run of `span` points. The last stage has no twiddle factors.
template <int radix, bool inverse, bool last>
__attribute__((noinline)) void stage(const Fft& fft, Wide* __restrict line, Index span) {
    const auto [length, radices, twiddles] = fft;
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
void dispatch(const Fft& fft, Index radix, Wide* line, Index span) {
    ((radix != supported ? void()
      : span == radix    ? stage<supported, inverse, true>(fft, line, span)
                         : stage<supported, inverse, false>(fft, line, span)),
     ...);
}

template <bool inverse>
void stage_of(const Fft& fft, Index radix, Wide* line, Index span) {
    dispatch<inverse, 2, 3, 4, 5, 7, 8, 11, 13>(fft, radix, line, span);
}

}  // namespace

void Fft::forward(Wide* line) const {
    Index span = length;
    for (const Index* radix = radices; *radix; span /= *radix++)
        stage_of<false>(*this, *radix, line, span);
}

void Fft::inverse(Wide* line) const {
    const Index* radix = radices;
    while (*radix) ++radix;
    for (Index span = 1; radix-- != radices;) stage_of<true>(*this, *radix, line, span *= *radix);
}
