// The MRI normal operator, out = sum over coils of conj(S) crop(IFFT(K FFT(pad(S x)))), one plane at
// a time, so that a coil image never leaves the cache. cupyrecon/backend/cpu_convolution.py packs
// the maps S and the spectrum K in the order that these loops read them. With several sets of maps, a
// frame holds one image for each set, and a coil sees their sum.
#include "cpu/plane.h"

namespace {

// A strip needs no other, so it stays in the nearest cache while the coils take their turns.
void add_coils_1d(Plane& plane, const Wide* maps, Index coils, const Real* spectrum,
                  Index coil_stride) {
    Wide* line = plane.spectra.data();
    for (Index strip = 0; strip < plane.strips; ++strip)
        for (Index coil = 0; coil < coils; ++coil) {
            plane.see(strip, plane.map_of(maps, coil), line);
            plane.down.convolve(line, plane.rows, spectrum + coil * coil_stride);
            plane.combine(strip, plane.map_of(maps, coil), line);
        }
}

void add_coil_2d(Plane& plane, const Wide* map, const Real* spectrum) {
    plane.encode_all(map);
    plane.convolve_across(plane.spectra.data(), spectrum);
    plane.decode_all(map);
}

}  // namespace

// A stride is 0 if all frames, or all coils, share a spectrum.
EXPORT void convolve_planes(const Complex* x, Complex* out, const Wide* maps, const Real* spectrum,
                            Index spectrum_stride, Index coil_stride, Index frames, PLANE_PARAMETERS) {
    Plane plane = PLANE_OF_PARAMETERS;
    plane.allocate();
    const Index turns = std::max<Index>(coils, 1);
    const auto add_coils = [&](Index frame, const Wide* own) {
        const Real* weights = spectrum + frame * spectrum_stride;
        if (!across_length) add_coils_1d(plane, own, turns, weights, coil_stride);
        else
            for (Index coil = 0; coil < turns; ++coil)
                add_coil_2d(plane, plane.map_of(own, coil), weights + coil * coil_stride);
    };
    plane.convolve_each(x, out, maps, coils, frames, planes, plane_stride, add_coils);
}

// From (frames, rows, columns) to (frames, bands, columns, lanes), in the order of the FFTs' output,
// and times `scale`. The lanes past the last row are 0.
EXPORT void pack_spectra(Lanes* packed, const Real* spectra, Index frames, Index rows, Index columns,
                         const Index* row_order, const Index* column_order, Real scale) {
    const Index bands = groups_of(rows);
    for_each_task(frames * bands, [=](Index task) {
        const Index frame = task / bands, top = task % bands * WIDTH;
        Lanes* band = packed + task * columns;
        std::fill_n(band, columns, Lanes{});
        for (Index lane = 0; lane < std::min<Index>(WIDTH, rows - top); ++lane) {
            const Real* row = spectra + (frame * rows + row_order[top + lane]) * columns;
            for (Index k = 0; k < columns; ++k) band[k][lane] = scale * row[column_order[k]];
        }
    });
}
