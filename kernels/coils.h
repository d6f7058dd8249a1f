// The passes around a library FFT in the normal operator, conj(S) crop(IFFT(K FFT(pad(S x)))).
// The work array is (frames, coils, padded0, padded1, padded2). Its three axes are the image's,
// reordered to put the transformed ones last, where an FFT plan needs no copy.
// Images are (frames, sets, voxels), and maps (coils, sets, voxels): a coil sees the sum of the sets.
#pragma once
#include "hermitian.h"

#define PADDING_PARAMETERS                                                                      \
    Index size0, Index size1, Index size2, Index stride0, Index stride1, Index stride2,         \
        Index padded0, Index padded1, Index padded2

KERNEL encode_coils(const Complex* x, const Complex* maps, Complex* work, Index frames, Index coils,
                    Index sets, PADDING_PARAMETERS) {
    const Index voxels = size0 * size1 * size2, padded = padded0 * padded1 * padded2;
    for_each(frames * coils * padded, [=](Index i) {
        const Index image = i / padded, row = i % padded / padded2;
        const Index at0 = row / padded1, at1 = row % padded1, at2 = i % padded2;
        Complex value{0, 0};
        if (at0 < size0 && at1 < size1 && at2 < size2) {
            const Index voxel = at0 * stride0 + at1 * stride1 + at2 * stride2;
            const Complex* map = maps + image % coils * sets * voxels + voxel;
            const Complex* seen = x + image / coils * sets * voxels + voxel;
            for (Index set = 0; set < sets; ++set)
                value = value + map[set * voxels] * seen[set * voxels];
        }
        work[i] = value;
    });
}

// Each frame's spectrum has `length` entries, which repeat over coils and untransformed axes.
KERNEL weight_spectra(Complex* work, const Real* spectrum, Index spectrum_stride, Index frames,
                      Index frame_size, Index length) {
    for_each(frames * frame_size, [=](Index i) {
        work[i] = spectrum[i / frame_size * spectrum_stride + i % length] * work[i];
    });
}

// As `weight_spectra`, with a matrix at each frequency that mixes the frames.
KERNEL couple_spectra(const Complex* work, Complex* out, const Real* spectra, Index is_complex,
                      Index frames, Index frame_size, Index length) {
    for_each(frames * frame_size, [=](Index i) {
        out[i] = hermitian_product(
            i / frame_size, frames, is_complex != 0,
            [=](Index entry) { return spectra[entry * length + i % length]; },
            [=](Index frame) { return work[frame * frame_size + i % frame_size]; });
    });
}

// out += sum over coils of conj(S) crop(work)
KERNEL combine_coils(const Complex* work, const Complex* maps, Complex* out, Index frames,
                     Index coils, Index sets, PADDING_PARAMETERS) {
    const Index voxels = size0 * size1 * size2, padded = padded0 * padded1 * padded2;
    for_each(frames * sets * voxels, [=](Index i) {
        const Index image = i / voxels, frame = image / sets, set = image % sets;
        const Index row = i % voxels / size2;
        const Index at0 = row / size1, at1 = row % size1, at2 = i % size2;
        const Index voxel = at0 * stride0 + at1 * stride1 + at2 * stride2;
        const Complex* seen = work + frame * coils * padded + (at0 * padded1 + at1) * padded2 + at2;
        Complex sum = out[image * voxels + voxel];
        for (Index coil = 0; coil < coils; ++coil)
            sum = sum + conj(maps[(coil * sets + set) * voxels + voxel]) * seen[coil * padded];
        out[image * voxels + voxel] = sum;
    });
}
