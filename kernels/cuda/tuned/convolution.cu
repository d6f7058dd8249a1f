// The normal operator, conj(S) crop(IFFT(K FFT(pad(S x)))), one axis at a time in shared memory.
//
// Each transformed axis but the last has a pass out and a pass back. The last has one pass, which
// transforms, weights and transforms back. So a line is padded only once it is in shared memory,
// lines of padding are never transformed, and the fully padded array never exists. The first pass
// multiplies by the maps as it reads, and the final one as it writes.
//
// Option: COUPLED, for a matrix at each frequency that mixes `order` frames.
#ifndef COUPLED
#define RESIDENT_BLOCKS 3
#endif
#include "cuda/loops.h"

#include "cuda/tuned/line_fft.h"
#include "hermitian.h"

// An image is (outer, points, inner), and a line runs along the middle axis.
struct Line {
    int member;  // of the `order` frames
    int outer, inner;
    bool exists;
};

// `width` neighbouring lines from the `first` on, from each of `order` frames.
struct Tile {
    int first, width, inner, all_lines;

    INLINE Line line(int which) const {
        const Division own = divide(which, width), place = divide(first + own.remainder, inner);
        return {int(own.quotient), int(place.quotient), int(place.remainder),
                first + int(own.remainder) < all_lines};
    }
};

// One pass. Going `out` a line grows from `size` points to `length`, and going `back` it is cropped
// again. In an `outermost` pass the short lines are those of images (frames, sets, voxels), with
// maps (coils, sets, voxels) if `has_maps`; otherwise both ends are (frames, coils, voxels).
// A line's weights start at frame * frame_stride + term * term_stride + (its two outer indices) *
// (their strides). A term has `coils_of_term` coils, and this launch has those from `first_coil` on.
KERNEL convolve_lines(const Complex* source, Complex* target, const Complex* maps,
                      const Real* spectrum, const Complex* twiddles, const Index* stages,
                      Index stage_count,
                      Index outer, Index inner, Index size, Index length, Index width, Index pitch,
                      Index out, Index back, Index outermost, Index second_outer,
                      Index first_stride, Index second_stride, Index frame_stride, Index term_stride,
                      Index order, Index is_complex, Index has_maps, Index sets, Index coils,
                      Index first_coil, Index coils_of_term) {
    const bool encodes = outermost && out, combines = outermost && back;
    // Within one frame or coil, 32 bits are enough, and take half the registers.
    const int all_lines = outer * inner, voxels = all_lines * size, in_sets = sets * voxels, step = inner;
    const int source_points = out ? size : length, target_points = back ? size : length;
    // A block that combines takes every coil in turn, so that no two write to one voxel.
    const Division task = divide(blockIdx.x, divide(all_lines + width - 1, width).quotient);
    const Division image = divide(task.quotient, combines ? 1 : coils);
    const int first_frame = image.quotient * order, last_coil = combines ? coils - 1 : image.remainder;
    const Tile tile{int(task.remainder * width), int(width), step, all_lines};
    const int lines = order * width, workers = divide(blockDim.x, lines).quotient;
    const Division across = divide(threadIdx.x, lines);
    Complex* points = reinterpret_cast<Complex*>(shared_bytes);
    const LineFft fft{points, int(length), lines, int(pitch), reinterpret_cast<const Stage*>(stages),
                      int(stage_count), twiddles, int(across.remainder), int(across.quotient), workers};

    // Outside the FFTs, threads run along whichever of points and lines is contiguous in memory.
    const Division along = divide(threadIdx.x, workers);
    const int own_line = inner == 1 ? along.quotient : across.remainder;
    const int own_first = inner == 1 ? along.remainder : across.quotient;
    const Line line = tile.line(own_line);
    const auto for_each_point = [&](int count, auto body) {
        if (own_line >= lines || own_first >= workers) return;
        ROLLED
        for (int point = own_first; point < count; point += workers)
            body(point, points[point * fft.pitch + own_line]);
    };
    const auto weights_of = [&](Line line) {
        const Division place = divide(line.outer, second_outer);
        return spectrum + place.quotient * first_stride + place.remainder * second_stride;
    };

    ROLLED
    for (int coil = image.remainder; coil <= last_coil; ++coil) {
        // Where this thread's line starts, in an array of images with lines of `count` points.
        const auto start = [&](int image, int count) {
            return Index(image) * (all_lines * count) + (line.outer * count * step + line.inner);
        };
        const int frame = first_frame + line.member;
        const auto image_at = [&](bool is_outermost) {
            return is_outermost ? frame * int(sets) : frame * int(coils) + coil;
        };
        const Complex* map = maps + start(coil * int(sets), size);
        const Complex* from = source + start(image_at(encodes), source_points);
        for_each_point(length, [&](int point, Complex& held) {
            const bool is_filled = line.exists && point < source_points;
            Complex value{0, 0};
            if (is_filled && encodes && has_maps) {
                ROLLED
                for (int at = point * step; at < in_sets; at += voxels)
                    value = value + map[at] * from[at];
            } else if (is_filled) {
                value = from[point * step];
            }
            held = out ? value : conj(value);
        });
        __syncthreads();

        ROLLED
        for (int going_back = !out; going_back <= back; ++going_back) {
            if (going_back && out) {
#ifdef COUPLED
                LineFft::mix_sets(width * length, order, [&](int set, int member) {
                    const auto [which, point] = divide(set, length);
                    const Line mixed = tile.line(which);
                    if (!mixed.exists) return LineFft::Mixed{};
                    const Real* entries = weights_of(mixed) + point;
                    Complex* values = points + point * pitch + which;
                    const Complex value = hermitian_product(
                        member, order, is_complex != 0,
                        [=](Index entry) { return entries[entry * frame_stride]; },
                        [=](Index other) { return values[other * width]; });
                    return LineFft::Mixed{values + member * width, conj(value)};
                });
#else
                const Index term = divide(first_coil + coil, coils_of_term).quotient;
                const Real* weights = weights_of(line) + frame * frame_stride + term * term_stride;
                for_each_point(line.exists ? length : 0,
                               [&](int point, Complex& held) { held = weights[point] * conj(held); });
#endif
                __syncthreads();
            }
            fft.transform(going_back);
        }

        Complex* to = target + start(image_at(combines), target_points);
        for_each_point(line.exists ? target_points : 0, [&](int point, Complex held) {
            const Complex value = back ? conj(held) : held;
            if (!combines) to[point * step] = value;
            ROLLED
            for (int at = point * step; combines && at < in_sets; at += voxels) {
                const Complex seen = has_maps ? conj(map[at]) * value : value;
                to[at] = first_coil + coil > 0 ? to[at] + seen : seen;
            }
        });
        __syncthreads();
    }
}

// The spectra (frames, size0, size1, size2) times `scale`, in the order that the FFTs leave.
KERNEL reorder_spectra(Real* ordered, const Real* spectra, const Index* frequencies0,
                       const Index* frequencies1, const Index* frequencies2, Index frames,
                       Index size0, Index size1, Index size2, Real scale) {
    for_each_in_rows(frames * size0 * size1, size2, [=](Index row) {
        const auto [plane, at1] = divide(row, size1);
        const auto [frame, at0] = divide(plane, size0);
        const Real* from = spectra + ((frame * size0 + frequencies0[at0]) * size1 + frequencies1[at1]) * size2;
        return [=](Index at2) { ordered[row * size2 + at2] = scale * from[frequencies2[at2]]; };
    });
}
