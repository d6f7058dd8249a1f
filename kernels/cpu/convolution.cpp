// The MRI normal operator, out = sum over coils of conj(S) crop(IFFT(K FFT(pad(S x)))), one plane at
// a time, so that a coil image never leaves the cache. cupyrecon/backend/cpu_convolution.py packs
// the maps S and the spectrum K in the order that these loops read them.
#include <utility>

#include "cpu/fft.h"

namespace {

constexpr int WIDTH = LANES<Real>;
using Lanes = Vector<Real>;

template <int... index>
INLINE Lanes pick(Lanes a, Lanes b) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, index...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){index...});
#endif
}

// Swap the off-diagonal squares of side `side` between two rows of a lanes-by-lanes tile.
template <int side, int... lane>
INLINE void swap_squares(Lanes& upper, Lanes& lower, std::integer_sequence<int, lane...>) {
    const Lanes a = upper, b = lower;
    upper = pick<(lane & side ? WIDTH + lane - side : lane)...>(a, b);
    lower = pick<(lane & side ? WIDTH + lane : lane + side)...>(a, b);
}

template <int side = WIDTH / 2>
INLINE void transpose(Lanes* tile) {
#pragma GCC unroll 8
    for (int row = 0; row < WIDTH; ++row)
        if (!(row & side))
            swap_squares<side>(tile[row], tile[row + side], std::make_integer_sequence<int, WIDTH>());
    if constexpr (side > 1) transpose<side / 2>(tile);
}

INLINE void transpose(const Wide* from, Wide* to) {
#pragma GCC unroll 2
    for (Lanes Wide::*part : {&Wide::re, &Wide::im}) {
        Lanes tile[WIDTH];
#pragma GCC unroll 8
        for (int row = 0; row < WIDTH; ++row) tile[row] = from[row].*part;
        transpose(tile);
#pragma GCC unroll 8
        for (int row = 0; row < WIDTH; ++row) to[row].*part = tile[row];
    }
}

Index groups_of(Index count) { return (count + WIDTH - 1) / WIDTH; }

// A plane is held as strips: WIDTH columns side by side in the lanes, one Wide for each row.
struct Plane {
    Index rows, columns, row_stride, column_stride;
    Fft down, across;  // across.length is 0 if only the first axis is transformed
    Index strips = groups_of(columns), bands = groups_of(down.length);
    Index strip_length = bands * WIDTH;
    std::vector<Wide> image, sum, spectra, band;

    void allocate() {
        image.resize(strips * rows);
        sum.resize(strips * rows);
        spectra.resize((across.length ? strips : 1) * strip_length);
        band.resize(std::max(across.length, strips * WIDTH));
    }

    template <class Body>
    void for_each_pixel(Body body) const {
        for (Index strip = 0; strip < strips; ++strip) {
            const int lanes = std::min<Index>(WIDTH, columns - strip * WIDTH);
            for (Index row = 0; row < rows; ++row)
                for (int lane = 0; lane < lanes; ++lane)
                    body(strip * rows + row, lane,
                         row * row_stride + (strip * WIDTH + lane) * column_stride);
        }
    }

    void read(const Complex* x) {
        std::fill(sum.begin(), sum.end(), Wide{});
        for_each_pixel([&](Index at, int lane, Index pixel) {
            image[at].re[lane] = x[pixel].re;
            image[at].im[lane] = x[pixel].im;
        });
    }

    void write(Complex* out) const {
        for_each_pixel([&](Index at, int lane, Index pixel) {
            out[pixel] = {sum[at].re[lane], sum[at].im[lane]};
        });
    }

    void encode(Index strip, const Wide* map, Wide* line) const {
        for (Index row = 0, at = strip * rows; row < rows; ++row, ++at)
            line[row] = map ? map[at] * image[at] : image[at];
        std::fill(line + rows, line + strip_length, Wide{});
        down.forward(line);
    }

    void decode(Index strip, const Wide* map, Wide* line) {
        down.inverse(line);
        for (Index row = 0, at = strip * rows; row < rows; ++row, ++at)
            if (map) add_conj_product(sum[at], map[at], line[row]);
            else sum[at] = line[row];
    }

    void add_coil_1d(const Wide* map, const Real* spectrum) {
        Wide* line = spectra.data();
        for (Index strip = 0; strip < strips; ++strip) {
            encode(strip, map, line);
            for (Index k = 0; k < down.length; ++k) line[k] = spectrum[k] * line[k];
            decode(strip, map, line);
        }
    }

    void add_coil_2d(const Wide* map, const Lanes* spectrum) {
        for (Index strip = 0; strip < strips; ++strip)
            encode(strip, map, &spectra[strip * strip_length]);
        Wide* line = band.data();
        for (Index top = 0; top < strip_length; top += WIDTH, spectrum += across.length) {
            for (Index strip = 0; strip < strips; ++strip)
                transpose(&spectra[strip * strip_length + top], line + strip * WIDTH);
            std::fill(band.begin() + columns, band.end(), Wide{});
            across.forward(line);
            for (Index k = 0; k < across.length; ++k) line[k] = spectrum[k] * line[k];
            across.inverse(line);
            for (Index strip = 0; strip < strips; ++strip)
                transpose(line + strip * WIDTH, &spectra[strip * strip_length + top]);
        }
        for (Index strip = 0; strip < strips; ++strip)
            decode(strip, map, &spectra[strip * strip_length]);
    }
};

}  // namespace

// `coils` is 0 for one coil with no map; `spectrum_stride` is 0 if all frames share a spectrum.
EXPORT void convolve_planes(const Complex* x, Complex* out, const Wide* maps, const Real* spectrum,
                            Index spectrum_stride, Index frames, Index coils, Index planes,
                            Index rows, Index columns, Index plane_stride, Index row_stride,
                            Index column_stride, Index down_length, const Index* down_radices,
                            const Complex* down_twiddles, Index across_length,
                            const Index* across_radices, const Complex* across_twiddles) {
    Plane plane{rows, columns, row_stride, column_stride,
                {down_length, down_radices, down_twiddles},
                {across_length, across_radices, across_twiddles}};
    plane.allocate();
    for_each_task(frames * planes, [&](Index task) {
        const Index frame = task / planes, which = task % planes;
        const Index start = frame * planes * rows * columns + which * plane_stride;
        const Real* weights = spectrum + frame * spectrum_stride;
        plane.read(x + start);
        for (Index coil = 0; coil < std::max<Index>(coils, 1); ++coil) {
            const Wide* map = coils ? maps + (which * coils + coil) * plane.strips * rows : nullptr;
            if (across_length) plane.add_coil_2d(map, reinterpret_cast<const Lanes*>(weights));
            else plane.add_coil_1d(map, weights);
        }
        plane.write(out + start);
    });
}
