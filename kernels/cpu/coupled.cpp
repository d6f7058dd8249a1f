// The normal operator of a subspace: as in convolution.cpp, but at each frequency a Hermitian matrix
// mixes the frames, which are coefficient images. They cannot be done apart, so threads share out
// the coils instead.
#include "cpu/plane.h"
#include "hermitian.h"

namespace {

constexpr Index AHEAD = 8;  // frequencies. The matrices are too large for a cache, and pass only once

struct Coupling {
    Index order, entries;
    std::vector<Wide> before = std::vector<Wide>(order);
    std::vector<Wide*> lines = std::vector<Wide*>(order);

    // Values go member by member: whole copies pass through narrow registers, and stall the loads.
    template <class Entry>
    INLINE void mix(const Entry* matrices, Index length, const Index count) {
        const bool is_complex = entries > count * (count + 1) / 2;
        Wide* __restrict old = before.data();
        for (Index k = 0; k < length; ++k, matrices += entries) {
            if constexpr (sizeof(Entry) > sizeof(Real))
                for (Index entry = 0; entry < entries; entry += 2)
                    __builtin_prefetch(matrices + AHEAD * entries + entry, 0, 0);
            for (Index line = 0; line < count; ++line)
                old[line].re = lines[line][k].re, old[line].im = lines[line][k].im;
#pragma GCC unroll 6
            for (Index line = 0; line < count; ++line) {
                const Wide mixed = hermitian_product(
                    line, count, is_complex, [=](Index entry) { return matrices[entry]; },
                    [=](Index other) { return Wide{old[other].re, old[other].im}; });
                lines[line][k].re = mixed.re, lines[line][k].im = mixed.im;
            }
        }
    }

    // Mixes the lines of all frames. `matrices` has the entries of each frequency side by side.
    // With the usual orders known to the compiler, the places of the entries are constants.
    template <class Entry, class Line>
    __attribute__((flatten)) void apply(const Entry* matrices, Index length, Line line_of) {
        for (Index frame = 0; frame < order; ++frame) lines[frame] = line_of(frame);
        if (order == 3) mix(matrices, length, 3);
        else if (order == 4) mix(matrices, length, 4);
        else if (order == 5) mix(matrices, length, 5);
        else if (order == 6) mix(matrices, length, 6);
        else mix(matrices, length, order);
    }
};

void add_coil_1d(std::vector<Plane>& frames, Coupling& coupling, const Wide* map,
                 const Real* matrices) {
    for (Index strip = 0; strip < frames[0].strips; ++strip) {
        for (Plane& plane : frames) plane.encode(strip, map, plane.spectra.data());
        coupling.apply(matrices, frames[0].down.length,
                       [&](Index frame) { return frames[frame].spectra.data(); });
        for (Plane& plane : frames) plane.decode(strip, map, plane.spectra.data());
    }
}

void add_coil_2d(std::vector<Plane>& frames, Coupling& coupling, const Wide* map,
                 const Lanes* matrices) {
    const Index length = frames[0].across.length;
    for (Plane& plane : frames) plane.encode_all(map);
    for (Index top = 0; top < frames[0].strip_length; top += WIDTH) {
        const Lanes* own = matrices + top / WIDTH * length * coupling.entries;
        for (Plane& plane : frames) plane.open_band(top);
        coupling.apply(own, length, [&](Index frame) { return frames[frame].band.data(); });
        for (Plane& plane : frames) plane.close_band(top);
    }
    for (Plane& plane : frames) plane.decode_all(map);
}

}  // namespace

// `out` holds a series for each of the `shares` that the coils are dealt into. The caller adds them.
EXPORT void convolve_coupled_planes(const Complex* x, Complex* out, const Wide* maps,
                                    const Real* matrices, Index entries, Index shares, Index order,
                                    PLANE_PARAMETERS) {
    std::vector<Plane> frames(order, PLANE_OF_PARAMETERS);
    for (Plane& plane : frames) plane.allocate();
    Coupling coupling{order, entries};
    const Index voxels = planes * rows * columns;
    Index held = -1;  // the plane whose images this thread has read
    for_each_task(shares * planes, [&](Index task) {
        const Index share = task / planes, which = task % planes;
        const auto for_each_image = [&](auto visit) {
            for (Index image = 0; image < order * sets; ++image)
                visit(frames[image / sets], image % sets, image * voxels + which * plane_stride);
        };
        if (std::exchange(held, which) != which)
            for_each_image([&](Plane& plane, Index set, Index at) { plane.read(set, x + at); });
        for (Plane& plane : frames) std::fill(plane.sum.begin(), plane.sum.end(), Wide{});
        for (Index coil = share; coil < std::max<Index>(coils, 1); coil += shares) {
            const Wide* map = frames[0].map_of(coils ? maps : nullptr, which * coils + coil);
            if (!across_length) add_coil_1d(frames, coupling, map, matrices);
            else add_coil_2d(frames, coupling, map, reinterpret_cast<const Lanes*>(matrices));
        }
        Complex* own = out + share * order * sets * voxels;
        for_each_image([&](Plane& plane, Index set, Index at) { plane.write(set, own + at); });
    });
}
