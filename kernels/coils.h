// The passes around a library FFT in the normal operator, conj(S) crop(IFFT(K FFT(pad(S x)))).
// The work array is (frames, coils, padded0, padded1, padded2). Its three axes are the image's,
// reordered to put the transformed ones last, where an FFT plan needs no copy.
// Images are (frames, sets, voxels), and maps (coils, sets, voxels): a coil sees the sum of the sets.
#pragma once
#include "numbers.h"

#define PADDING_PARAMETERS                                                                      \
    Index size0, Index size1, Index size2, Index stride0, Index stride1, Index stride2,         \
        Index padded0, Index padded1, Index padded2

KERNEL encode_coils(const Complex* x, const Complex* maps, Complex* work, Index frames, Index coils,
                    Index sets, PADDING_PARAMETERS) {
    const Index voxels = size0 * size1 * size2;
    for_each_in_rows(frames * coils * padded0 * padded1, padded2, [=](Index row) {
        const auto [plane, at1] = divide(row, padded1);
        const auto [image, at0] = divide(plane, padded0);
        const auto [frame, coil] = divide(image, coils);
        const Index start = at0 * stride0 + at1 * stride1;
        const Index filled = at0 < size0 && at1 < size1 ? size2 : 0;
        const Complex *map = maps + coil * sets * voxels, *seen = x + frame * sets * voxels;
        return [=](Index at2) {
            Complex value{0, 0};
            ROLLED
            for (Index set = 0; set < sets && at2 < filled; ++set) {
                const Index voxel = set * voxels + start + at2 * stride2;
                value = value + map[voxel] * seen[voxel];
            }
            work[row * padded2 + at2] = value;
        };
    });
}

// Each frame's spectrum has `length` entries, which repeat over coils and untransformed axes.
KERNEL weight_spectra(Complex* work, const Real* spectrum, Index spectrum_stride, Index frames,
                      Index repeats, Index length) {
    for_each_in_rows(frames * repeats, length, [=](Index row) {
        const Real* weights = spectrum + divide(row, repeats).quotient * spectrum_stride;
        return [=](Index i) { work[row * length + i] = weights[i] * work[row * length + i]; };
    });
}

// out += sum over coils of conj(S) crop(work)
KERNEL combine_coils(const Complex* work, const Complex* maps, Complex* out, Index frames,
                     Index coils, Index sets, PADDING_PARAMETERS) {
    const Index voxels = size0 * size1 * size2, padded = padded0 * padded1 * padded2;
    for_each_in_rows(frames * sets * size0 * size1, size2, [=](Index row) {
        const auto [plane, at1] = divide(row, size1);
        const auto [image, at0] = divide(plane, size0);
        const auto [frame, set] = divide(image, sets);
        const Index start = at0 * stride0 + at1 * stride1;
        const Complex* seen = work + frame * coils * padded + (at0 * padded1 + at1) * padded2;
        const Complex* map = maps + set * voxels + start;
        Complex* combined = out + image * voxels + start;
        return [=](Index at2) {
            Complex sum = combined[at2 * stride2];
            ROLLED
            for (Index coil = 0; coil < coils; ++coil)
                sum = sum + conj(map[coil * sets * voxels + at2 * stride2]) * seen[coil * padded + at2];
            combined[at2 * stride2] = sum;
        };
    });
}
