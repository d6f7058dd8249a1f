// In-place mixed-radix FFTs, one transform in each SIMD lane.
// The forward transform leaves its output in digit-reversed order and the inverse starts from it:
// a convolution never needs the natural order, so nothing is ever permuted.
#pragma once
#include "cpu/packs.h"

// `radices` ends with 0, and `twiddles[k]` is exp(-2 pi i k / length).
struct Fft {
    Index length;
    const Index* radices;
    const Complex* twiddles;

    void forward(Wide* line) const;
    void inverse(Wide* line) const;  // not divided by the length
};
