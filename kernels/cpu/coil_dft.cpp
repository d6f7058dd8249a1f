// Images seen through coils, to their 2-D spectra in natural order, and back:
//
//     spectra = weights conj(C) DFT(conj(C) sum over sets of S x)
//
// for a centring C, and the adjoint of that. A coil's image never leaves the cache.
#include "cpu/plane.h"

namespace {

struct CoilDft {
    Plane plane;
    const Complex *maps, *centring;  // (sets, coils, rows, columns), and (rows, columns)
    Index coils;                     // 0 for one coil with no map
    const Index *row_at, *place_of_column;  // from and to the FFTs' digit-reversed order
    Index pixels = plane.rows * plane.columns;

    const Complex* map(Index set, Index coil) const { return maps + (set * coils + coil) * pixels; }

    // visit(pixel, count, held) for each run of up to WIDTH pixels, in the order of memory.
    template <class Visit>
    INLINE void for_each_run(Visit visit) {
        for (Index row = 0; row < plane.rows; ++row)
            for (Index strip = 0, left = 0; strip < plane.strips; ++strip, left += WIDTH)
                visit(row * plane.columns + left, std::min<Index>(WIDTH, plane.columns - left),
                      plane.spectra[strip * plane.strip_length + row]);
    }

    // visit(sample, count, factors, held) for the runs of a tile of the spectrum.
    template <class Visit>
    INLINE void for_each_run(Index top, Index left, const Real* weights, Index weights_row, Wide* tile,
                             Visit visit) const {
        const Index count = std::min<Index>(WIDTH, plane.columns - left);
        for (Index lane = 0; lane < std::min<Index>(WIDTH, plane.rows - top); ++lane) {
            const Index row = row_at[top + lane], sample = row * plane.columns + left;
            const Lanes weight = load_some(weights + row * weights_row + left, count);
            visit(sample, count, weight * load_some(centring + sample, count), tile[lane]);
        }
    }

    void forward(const Complex* x, Index coil, const Real* weights, Index weights_row, Complex* out) {
        for_each_run([&](Index pixel, Index count, Wide& held) {
            Wide seen = coils ? Wide{} : load_some(x + pixel, count);
            for (Index set = 0; coils && set < plane.sets; ++set)
                add_product(seen, load_some(map(set, coil) + pixel, count),
                            load_some(x + set * pixels + pixel, count));
            held = in_order(conj(load_some(centring + pixel, count)) * seen);
        });
        for (Index strip = 0; strip < plane.strips; ++strip)
            plane.down.forward(&plane.spectra[strip * plane.strip_length], plane.rows);
        for (Index top = 0; top < plane.rows; top += WIDTH) {
            plane.open_band(top);
            for (Index left = 0; left < plane.columns; left += WIDTH) {
                Wide tile[WIDTH];
                for (Index k = 0; k < WIDTH; ++k)
                    tile[k] = left + k < plane.columns ? plane.band[place_of_column[left + k]] : Wide{};
                transpose(tile, tile);
                for_each_run(top, left, weights, weights_row, tile,
                             [&](Index sample, Index count, Wide factors, Wide held) {
                                 store_some(out + sample, count, conj(factors) * in_order(held));
                             });
            }
        }
    }

    void add_adjoint(const Complex* spectrum, Index coil, const Real* weights, Index weights_row,
                     Complex* x) {
        for (Index top = 0; top < plane.rows; top += WIDTH) {
            for (Index left = 0; left < plane.columns; left += WIDTH) {
                Wide tile[WIDTH];
                std::fill(tile + std::min<Index>(WIDTH, plane.rows - top), tile + WIDTH, Wide{});
                for_each_run(top, left, weights, weights_row, tile,
                             [&](Index sample, Index count, Wide factors, Wide& held) {
                                 held = in_order(factors * load_some(spectrum + sample, count));
                             });
                transpose(tile, tile);
                for (Index k = 0; k < std::min<Index>(WIDTH, plane.columns - left); ++k)
                    plane.band[place_of_column[left + k]] = tile[k];
            }
            plane.close_band(top);
        }
        for (Index strip = 0; strip < plane.strips; ++strip)
            plane.down.inverse(&plane.spectra[strip * plane.strip_length], plane.rows);
        for_each_run([&](Index pixel, Index count, Wide held) {
            const Wide image = load_some(centring + pixel, count) * in_order(held);
            for (Index set = 0; set < plane.sets; ++set) {
                Complex* own = x + set * pixels + pixel;
                const Wide seen = coils ? conj(load_some(map(set, coil) + pixel, count)) * image : image;
                store_some(own, count, load_some(own, count) + seen);
            }
        });
    }
};

}  // namespace

// Fills `spectra`, (frames, coils, rows, columns); or, going `back`, adds to the `images`, which are
// (frames, sets, rows, columns). A stride of the weights is 0 along an axis that shares them.
EXPORT void coil_dft(Complex* images, Complex* spectra, Index back, const Complex* maps,
                     const Complex* centring, const Real* weights, Index weights_frame,
                     Index weights_row, Index frames, Index coils, Index sets, const Index* row_at,
                     const Index* place_of_column, Index rows, const Index* down_radices,
                     const Complex* down_twiddles, Index columns, const Index* across_radices,
                     const Complex* across_twiddles) {
    const Fft down{rows, down_radices, down_twiddles}, across{columns, across_radices, across_twiddles};
    CoilDft dft{{sets, rows, columns, columns, 1, down, across}, maps, centring, coils, row_at,
                place_of_column};
    dft.plane.allocate();
    const Index turns = std::max<Index>(coils, 1);
    for_each_task(frames, [&](Index frame) {
        Complex* x = images + frame * sets * dft.pixels;
        const Real* own = weights + frame * weights_frame;
        for (Index coil = 0; coil < turns; ++coil) {
            Complex* spectrum = spectra + (frame * turns + coil) * dft.pixels;
            if (back) dft.add_adjoint(spectrum, coil, own, weights_row, x);
            else dft.forward(x, coil, own, weights_row, spectrum);
        }
    });
}
