// The normal operator of simultaneous slices: a sum of convolutions as in convolution.cpp, each of
// which sees the slices' coil images with phases of its own. The maps and images cost more to read
// than the FFTs to run, so all terms share one pass over them.
#include "cpu/plane.h"

namespace {

struct Terms {
    Index count, sets, stride;
    std::vector<Wide> phases;  // (count, sets), the same in each lane
    std::vector<Wide> lines = std::vector<Wide>(count * stride);
    std::vector<Wide> held = std::vector<Wide>(std::max(count, sets));

    Wide* of(Index term) { return &lines[term * stride]; }

    // With the usual counts known to the compiler, a row's values stay in registers.
    template <class Work>
    INLINE void with_counts(Work work) {
        Wide few[4];
        if (count == 2 && sets == 2) work(2, 2, few);
        else if (count == 3 && sets == 3) work(3, 3, few);
        else if (count == 4 && sets == 4) work(4, 4, few);
        else work(count, sets, held.data());
    }

    // One strip of a coil's image for each term, `offset` into that term's lines.
    __attribute__((flatten)) void see(const Plane& plane, Index strip, const Wide* map,
                                      Index offset) {
        const Wide *image = plane.image.data(), *phase = phases.data();
        const Index rows = plane.rows, size = plane.size, step = stride;
        Wide* line = lines.data() + offset;
        with_counts([=](const Index count, const Index sets, Wide* seen) {
            for (Index row = 0, at = strip * rows; row < rows; ++row, ++at) {
                for (Index set = 0; set < sets; ++set)
                    seen[set] = map[set * size + at] * image[set * size + at];
                for (Index term = 0; term < count; ++term) {
                    Wide sum = phase[term * sets] * seen[0];
                    for (Index set = 1; set < sets; ++set)
                        add_product(sum, phase[term * sets + set], seen[set]);
                    line[term * step + row] = sum;
                }
            }
        });
    }

    // Its adjoint, added to the plane's sum.
    __attribute__((flatten)) void combine(Plane& plane, Index strip, const Wide* map,
                                          Index offset) {
        const Wide *line = lines.data() + offset, *phase = phases.data();
        const Index rows = plane.rows, size = plane.size, step = stride;
        Wide* sum = plane.sum.data();
        with_counts([=](const Index count, const Index sets, Wide* values) {
            for (Index row = 0, at = strip * rows; row < rows; ++row, ++at) {
                for (Index term = 0; term < count; ++term) values[term] = line[term * step + row];
                for (Index set = 0; set < sets; ++set) {
                    Wide own{};
                    for (Index term = 0; term < count; ++term)
                        add_conj_product(own, phase[term * sets + set], values[term]);
                    add_conj_product(sum[set * size + at], map[set * size + at], own);
                }
            }
        });
    }
};

void add_coils_1d(Plane& plane, Terms& terms, const Wide* maps, Index coils, const Real* spectra,
                  Index spectrum_size) {
    for (Index strip = 0; strip < plane.strips; ++strip)
        for (Index coil = 0; coil < coils; ++coil) {
            terms.see(plane, strip, plane.map_of(maps, coil), 0);
            for (Index term = 0; term < terms.count; ++term)
                plane.down.convolve(terms.of(term), plane.rows, spectra + term * spectrum_size);
            terms.combine(plane, strip, plane.map_of(maps, coil), 0);
        }
}

void add_coil_2d(Plane& plane, Terms& terms, const Wide* map, const Real* spectra,
                 Index spectrum_size) {
    for (Index strip = 0, at = 0; strip < plane.strips; ++strip, at += plane.strip_length) {
        terms.see(plane, strip, map, at);
        for (Index term = 0; term < terms.count; ++term)
            plane.down.forward(terms.of(term) + at, plane.rows);
    }
    for (Index term = 0; term < terms.count; ++term)
        plane.convolve_across(terms.of(term), spectra + term * spectrum_size);
    for (Index strip = 0, at = 0; strip < plane.strips; ++strip, at += plane.strip_length) {
        for (Index term = 0; term < terms.count; ++term)
            plane.down.inverse(terms.of(term) + at, plane.rows);
        terms.combine(plane, strip, map, at);
    }
}

}  // namespace

// `spectra` holds `count` spectra for each frame, and `frame_stride` is 0 if all frames share them.
// `phases` is (count, sets). There must be maps.
EXPORT void convolve_slices(const Complex* x, Complex* out, const Wide* maps, const Real* spectra,
                            Index spectrum_size, Index frame_stride, const Complex* phases,
                            Index count, Index frames, PLANE_PARAMETERS) {
    Plane plane = PLANE_OF_PARAMETERS;
    plane.allocate();
    std::vector<Wide> in_lanes(count * sets);
    for (Index n = 0; n < count * sets; ++n)
        in_lanes[n] = {Lanes{} + phases[n].re, Lanes{} + phases[n].im};
    Terms terms{count, sets, Index(plane.spectra.size()), in_lanes};
    const auto add_coils = [&](Index frame, const Wide* own) {
        const Real* weights = spectra + frame * frame_stride;
        if (!across_length) add_coils_1d(plane, terms, own, coils, weights, spectrum_size);
        else
            for (Index coil = 0; coil < coils; ++coil)
                add_coil_2d(plane, terms, plane.map_of(own, coil), weights, spectrum_size);
    };
    plane.convolve_each(x, out, maps, coils, frames, planes, plane_stride, add_coils);
}
