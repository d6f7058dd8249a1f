// The small DFTs that FFTs are made of. A value is a complex number, or a SIMD vector of them.
#pragma once
#include "numbers.h"

// Multiply by -i in a forward transform, and by +i in an inverse one.
template <bool inverse, class Value>
INLINE Value quarter_turn(Value a) {
    return inverse ? Value{-a.im, a.re} : Value{a.im, -a.re};
}

// The DFT of `radix` points. `roots[k]` is exp(-2 pi i k / radix); odd radices need it.
template <int radix, bool inverse, class Value>
INLINE void butterfly(Value* a, const Complex* roots) {
    if constexpr (radix == 2) {
        const Value difference = a[0] - a[1];
        a[0] = a[0] + a[1];
        a[1] = difference;
    } else if constexpr (radix % 2 == 0) {
        constexpr int half = radix / 2;
        Value even[half], odd[half];
        UNROLL
        for (int k = 0; k < half; ++k) even[k] = a[2 * k], odd[k] = a[2 * k + 1];
        butterfly<half, inverse>(even, roots);
        butterfly<half, inverse>(odd, roots);
        odd[half / 2] = quarter_turn<inverse>(odd[half / 2]);
        if constexpr (radix == 8) {
            odd[1] = Real(0.7071067811865476) * (quarter_turn<inverse>(odd[1]) + odd[1]);
            odd[3] = Real(0.7071067811865476) * (quarter_turn<inverse>(odd[3]) - odd[3]);
        }
        UNROLL
        for (int k = 0; k < half; ++k) a[k] = even[k] + odd[k], a[k + half] = even[k] - odd[k];
    } else {
        constexpr int half = radix / 2;
        Value sums[half], differences[half];
        const Value first = a[0];
        UNROLL
        for (int j = 1; j <= half; ++j) {
            sums[j - 1] = a[j] + a[radix - j];
            differences[j - 1] = a[radix - j] - a[j];
            a[0] = a[0] + sums[j - 1];
        }
        UNROLL
        for (int k = 1; k <= half; ++k) {
            Value cosines = first + roots[k].re * sums[0], sines = roots[k].im * differences[0];
            UNROLL
            for (int j = 2; j <= half; ++j) {
                cosines = cosines + roots[j * k % radix].re * sums[j - 1];
                sines = sines + roots[j * k % radix].im * differences[j - 1];
            }
            a[k] = cosines + quarter_turn<inverse>(sines);
            a[radix - k] = cosines - quarter_turn<inverse>(sines);
        }
    }
}
