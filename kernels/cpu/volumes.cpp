// The normal operator's FFT along the first of three axes. Between these two kernels, each plane of
// `work` is a 2-D convolution of its own. The planes are in the FFT's digit-reversed order.
#include "cpu/fft.h"

namespace {

constexpr Index PACKS = 16;  // to a task, so that it takes a long run of memory from each plane

// Transforms the line through each pixel. read(voxel, count) gives its first `planes_in` points, the
// rest are zero, and write(voxel, count, values) takes the first `planes_out` of the result.
template <bool inverse, class Read, class Write>
INLINE void transform_lines(Fft fft, Index pixels, Index planes_in, Index planes_out, Read read,
                            Write write) {
    std::vector<Wide> lines(PACKS * fft.length);
    for_each_task((pixels - 1) / (PACKS * WIDTH) + 1, [&](Index task) {
        const Index first = task * PACKS * WIDTH, end = std::min(pixels, first + PACKS * WIDTH);
        const auto for_each_pack = [&](Index planes, auto visit) {
            for (Index plane = 0; plane < planes; ++plane)
                for (Index pixel = first, at = plane; pixel < end; pixel += WIDTH, at += fft.length)
                    visit(plane * pixels + pixel, std::min<Index>(WIDTH, end - pixel), lines[at]);
        };
        for_each_pack(planes_in, [&](Index voxel, Index count, Wide& to) { to = read(voxel, count); });
        for (Index pack = 0; first + pack * WIDTH < end; ++pack) {
            Wide* line = &lines[pack * fft.length];
            inverse ? fft.inverse(line, planes_out) : fft.forward(line, planes_in);
        }
        for_each_pack(planes_out, write);
    });
}

}  // namespace

// work = FFT(pad(sum over sets of S x)), for one coil and one frame
KERNEL encode_volume(const Complex* x, const Complex* maps, Complex* work, Index sets, Index planes,
                     Index pixels, Index length, const Index* radices, const Complex* twiddles) {
    const Index voxels = planes * pixels;
    transform_lines<false>(
        {length, radices, twiddles}, pixels, planes, length,
        [=](Index first, Index count) {
            Wide seen = load_some(maps + first, count) * load_some(x + first, count);
            for (Index at = first + voxels; at < sets * voxels; at += voxels)
                seen = seen + load_some(maps + at, count) * load_some(x + at, count);
            return seen;
        },
        [=](Index at, Index count, Wide values) { store_some(work + at, count, values); });
}

// out += conj(S) crop(IFFT(work)) for each set, not divided by the length
KERNEL decode_volume(Complex* out, const Complex* maps, const Complex* work, Index sets,
                     Index planes, Index pixels, Index length, const Index* radices,
                     const Complex* twiddles) {
    const Index voxels = planes * pixels;
    transform_lines<true>(
        {length, radices, twiddles}, pixels, length, planes,
        [=](Index at, Index count) { return load_some(work + at, count); },
        [=](Index first, Index count, Wide values) {
            for (Index at = first; at < sets * voxels; at += voxels) {
                Wide sum = load_some(out + at, count);
                add_conj_product(sum, load_some(maps + at, count), values);
                store_some(out + at, count, sum);
            }
        });
}
