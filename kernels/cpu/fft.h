// In-place mixed-radix FFTs, one transform in each SIMD lane.
// The forward transform leaves its output in digit-reversed order and the inverse starts from it:
// a convolution never needs the natural order, so nothing is ever permuted.
#pragma once
#include "cpu/packs.h"

// cupyrecon/backend/cpu_fft.py lists the `radices`, and the `twiddles` as their stages read them.
struct Fft {
    Index length;
    const Index* radices;
    const Complex* twiddles;

    // Of the first `used` points, with zeros after them. Those need not have been written.
    void forward(Wide* line, Index used) const;
    // Only the first `used` points come out right. It is not divided by the length.
    void inverse(Wide* line, Index used) const;
    // The two, with a real weight for each place between them, in fewer passes over the line.
    // A Weight is Real, or Lanes. The length is at least 2.
    template <class Weight>
    void convolve(Wide* line, Index used, const Weight* weights) const;
};
