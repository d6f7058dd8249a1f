// The normal operator, conj(S) crop(IFFT(K FFT(pad(S x)))), one axis at a time in shared memory.
//
// Each transformed axis but the last has a pass out and a pass back. The last has one pass, which
// transforms, weights and transforms back. So a line is padded only once it is in shared memory,
// lines of padding are never transformed, and the fully padded array never exists. The first pass
// multiplies by the maps as it reads, and the final one as it writes.
//
// Option: COUPLED, for a matrix at each frequency that mixes `order` frames.
#include "cuda/loops.h"

#include "cuda/tuned/line_fft.h"
#include "hermitian.h"

// An image is (outer, points, inner), and a line runs along the middle axis. A tile is `width`
// neighbouring lines, from each of `order` frames.
struct Tile {
    int order, width, inner;
    Index first, all_lines;

    struct Line {
        int member;  // of the `order` frames
        Index outer, inner;
        bool exists;
    };

    INLINE Line line(int which) const {
        const Division own = divide(which, width), place = divide(first + own.remainder, inner);
        return {int(own.quotient), place.quotient, place.remainder, first + own.remainder < all_lines};
    }

    // body(which line, its `Line`) gives the function of that line's points. Threads run along
    // whichever of points and lines is contiguous in memory.
    template <class Body>
    INLINE void for_each_point(int points, Body body) const {
        const int lines = order * width, sharing = divide(blockDim.x, lines).quotient;
        const bool along_lines = inner == 1;
        const Division own = divide(threadIdx.x, along_lines ? sharing : lines);
        const int which = along_lines ? own.quotient : own.remainder;
        const int start = along_lines ? own.remainder : own.quotient;
        if (which >= lines || start >= sharing) return;
        const auto at_point = body(which, line(which));
        ROLLED
        for (int point = start; point < points; point += sharing) at_point(point);
    }
};

// One pass. Going `out` a line grows from `size` points to `length`, and going `back` it is cropped
// again. In an `outermost` pass the short lines are those of images (frames, sets, voxels), with
// maps (coils, sets, voxels) if `has_maps`; otherwise both ends are (frames, coils, voxels).
// A line's weights start at frame * frame_stride + (its two outer indices) * (their strides).
KERNEL convolve_lines(const Complex* source, Complex* target, const Complex* maps,
                      const Real* spectrum, const Complex* twiddles, Index radices, Index stages,
                      Index outer, Index inner, Index size, Index length, Index width, Index pitch,
                      Index out, Index back, Index outermost, Index second_outer,
                      Index first_stride, Index second_stride, Index frame_stride, Index order,
                      Index is_complex, Index has_maps, Index sets, Index coils, Index add) {
    const bool encodes = outermost && out, combines = outermost && back;
    const Index all_lines = outer * inner, voxels = all_lines * size;
    const Index source_points = out ? size : length, target_points = back ? size : length;
    // A block that combines takes every coil in turn, so that no two write to one voxel.
    const Division task = divide(blockIdx.x, divide(all_lines + width - 1, width).quotient);
    const Division image = divide(task.quotient, combines ? 1 : coils);
    const Index first_frame = image.quotient * order, last_coil = combines ? coils - 1 : image.remainder;
    const Tile tile{int(order), int(width), int(inner), task.remainder * width, all_lines};
    Complex* points = reinterpret_cast<Complex*>(shared_bytes);
    const LineFft fft{points, int(length), int(order * width), int(pitch), radices, int(stages), twiddles};

    const auto weights_of = [&](Tile::Line line) {
        const Division place = divide(line.outer, second_outer);
        return spectrum + place.quotient * first_stride + place.remainder * second_stride;
    };

    ROLLED
    for (Index coil = image.remainder; coil <= last_coil; ++coil) {
        // Where a line starts within its image, and where that image starts.
        const auto within = [&](Tile::Line line, Index count) { return line.outer * count * inner + line.inner; };
        const auto start = [&](Tile::Line line, Index count, bool in_sets) {
            const Index frame = first_frame + line.member;
            return (in_sets ? frame * sets : frame * coils + coil) * all_lines * count + within(line, count);
        };

        tile.for_each_point(length, [&](int which, Tile::Line line) {
            const Complex* from = source + start(line, source_points, encodes);
            const Complex* map = maps + coil * sets * voxels + within(line, size);
            const int filled = line.exists ? source_points : 0;
            return [=](int point) {
                Complex value{0, 0};
                if (point < filled && encodes && has_maps) {
                    ROLLED
                    for (Index at = point * inner; at < sets * voxels; at += voxels)
                        value = value + map[at] * from[at];
                } else if (point < filled) {
                    value = from[point * inner];
                }
                points[point * fft.pitch + which] = out ? value : conj(value);
            };
        });
        __syncthreads();

        ROLLED
        for (int going_back = !out; going_back <= back; ++going_back) {
            if (going_back && out) {
#ifdef COUPLED
                const auto place = [&](int set, int member) {
                    const Division own = divide(set, length);
                    return points + own.remainder * pitch + member * width + own.quotient;
                };
                LineFft::mix_sets(width * length, order, place, [&](int set, int member) {
                    const Division own = divide(set, length);
                    const Tile::Line line = tile.line(own.quotient);
                    if (!line.exists) return Complex{0, 0};
                    const Real* entries = weights_of(line) + own.remainder;
                    const Complex* values = place(set, 0);
                    return conj(hermitian_product(
                        member, order, is_complex != 0,
                        [=](Index entry) { return entries[entry * frame_stride]; },
                        [=](Index frame) { return values[frame * width]; }));
                });
#else
                tile.for_each_point(length, [&](int which, Tile::Line line) {
                    const Real* weights = weights_of(line) + first_frame * frame_stride;
                    return [=](int point) {
                        Complex& value = points[point * fft.pitch + which];
                        if (line.exists) value = weights[point] * conj(value);
                    };
                });
#endif
                __syncthreads();
            }
            fft.transform(going_back);
        }

        tile.for_each_point(target_points, [&](int which, Tile::Line line) {
            Complex* to = target + start(line, target_points, combines);
            const Complex* map = maps + coil * sets * voxels + within(line, size);
            return [=](int point) {
                if (!line.exists) return;
                const Complex found = points[point * fft.pitch + which], value = back ? conj(found) : found;
                if (!combines) {
                    to[point * inner] = value;
                    return;
                }
                ROLLED
                for (Index at = point * inner; at < sets * voxels; at += voxels) {
                    const Complex seen = has_maps ? conj(map[at]) * value : value;
                    to[at] = add || coil > 0 ? to[at] + seen : seen;
                }
            };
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
