// One plane of an image on its way through an FFT convolution, with a column in each SIMD lane.
#pragma once
#include "cpu/fft.h"
#include "cpu/transpose.h"

namespace {

Index groups_of(Index count) { return (count + WIDTH - 1) / WIDTH; }

// A plane is held as strips: WIDTH columns side by side in the lanes, one Wide for each row.
struct Plane {
    Index sets, rows, columns, row_stride, column_stride;
    Fft down, across;  // across.length is 0 if only the first axis is transformed
    Index strips = groups_of(columns), bands = groups_of(down.length);
    Index strip_length = bands * WIDTH, size = strips * rows;
    std::vector<Wide> image, sum, spectra, band;

    void allocate() {
        image.resize(sets * size);
        sum.resize(sets * size);
        spectra.resize((across.length ? strips : 1) * strip_length);
        band.resize(std::max(across.length, strips * WIDTH));
    }

    // Calls whole(at, pixel) for each full WIDTH-by-WIDTH tile that lies in runs in memory, and
    // single(at, lane, pixel) for every other pixel. Tiles come in the order of memory.
    template <class Whole, class Single>
    INLINE void for_each_tile(Index set, Whole whole, Single single) const {
        const bool by_rows = column_stride == 1, in_runs = by_rows || row_stride == 1;
        const Index tiles_down = groups_of(rows), inner = by_rows ? strips : tiles_down;
        for (Index tile = 0; tile < strips * tiles_down; ++tile) {
            const Index strip = by_rows ? tile % inner : tile / inner, left = strip * WIDTH;
            const Index top = (by_rows ? tile / inner : tile % inner) * WIDTH;
            const Index height = std::min<Index>(WIDTH, rows - top);
            const Index width = std::min<Index>(WIDTH, columns - left);
            const Index at = set * size + strip * rows + top;
            const Index pixel = top * row_stride + left * column_stride;
            if (in_runs && height == WIDTH && width == WIDTH) whole(at, pixel);
            else
                for (Index row = 0; row < height; ++row)
                    for (int lane = 0; lane < width; ++lane)
                        single(at + row, lane, pixel + row * row_stride + lane * column_stride);
        }
    }

    void read(Index set, const Complex* x) {
        const Index next_run = column_stride == 1 ? row_stride : column_stride;
        for_each_tile(
            set,
            [&](Index at, Index pixel) {
                for (int run = 0; run < WIDTH; ++run)
                    image[at + run] = in_order(load(x, Pack{pixel + run * next_run}));
                if (column_stride != 1) transpose(&image[at], &image[at]);
            },
            [&](Index at, int lane, Index pixel) {
                image[at].re[lane] = x[pixel].re;
                image[at].im[lane] = x[pixel].im;
            });
    }

    void write(Index set, Complex* out) {
        const Index next_run = column_stride == 1 ? row_stride : column_stride;
        for_each_tile(
            set,
            [&](Index at, Index pixel) {
                if (column_stride != 1) transpose(&sum[at], &sum[at]);
                for (int run = 0; run < WIDTH; ++run)
                    store(out, Pack{pixel + run * next_run}, in_order(sum[at + run]));
            },
            [&](Index at, int lane, Index pixel) {
                out[pixel] = {sum[at].re[lane], sum[at].im[lane]};
            });
    }

    const Wide* map_of(const Wide* maps, Index coil) const {
        return maps ? maps + coil * sets * size : nullptr;
    }

    // One strip of a coil's image.
    void see(Index strip, const Wide* map, Wide* line) const {
        for (Index row = 0, at = strip * rows; row < rows; ++row, ++at)
            line[row] = map ? map[at] * image[at] : image[at];
        for (Index set = 1; set < sets; ++set)
            for (Index row = 0, at = set * size + strip * rows; row < rows; ++row, ++at)
                line[row] = line[row] + map[at] * image[at];
    }

    // Its adjoint, added to the sum.
    void combine(Index strip, const Wide* map, const Wide* line) {
        for (Index set = 0; set < sets; ++set)
            for (Index row = 0, at = set * size + strip * rows; row < rows; ++row, ++at)
                if (map) add_conj_product(sum[at], map[at], line[row]);
                else sum[at] = line[row];
    }

    void encode(Index strip, const Wide* map, Wide* line) const {
        see(strip, map, line);
        down.forward(line, rows);
    }

    void decode(Index strip, const Wide* map, Wide* line) {
        down.inverse(line, rows);
        combine(strip, map, line);
    }

    // WIDTH rows of the columns' spectra, from `top`, into `band`; and back.
    void take_band(const Wide* lines, Index top) {
        for (Index strip = 0; strip < strips; ++strip)
            transpose(&lines[strip * strip_length + top], &band[strip * WIDTH]);
    }

    void return_band(Wide* lines, Index top) {
        for (Index strip = 0; strip < strips; ++strip)
            transpose(&band[strip * WIDTH], &lines[strip * strip_length + top]);
    }

    // The convolution along the rows of the columns' spectra, which are laid out as `spectra` is.
    void convolve_across(Wide* lines, const Real* weights) {
        const Lanes* spectrum = reinterpret_cast<const Lanes*>(weights);
        for (Index top = 0; top < strip_length; top += WIDTH, spectrum += across.length) {
            for (Index k = 0; k < across.length; k += 2) __builtin_prefetch(spectrum + k);
            take_band(lines, top);
            across.convolve(band.data(), columns, spectrum);
            return_band(lines, top);
        }
    }

    // A band of `spectra`, transformed along its rows; and back.
    void open_band(Index top) {
        take_band(spectra.data(), top);
        across.forward(band.data(), columns);
    }

    void close_band(Index top) {
        across.inverse(band.data(), columns);
        return_band(spectra.data(), top);
    }

    void encode_all(const Wide* map) {
        for (Index strip = 0; strip < strips; ++strip)
            encode(strip, map, &spectra[strip * strip_length]);
    }

    void decode_all(const Wide* map) {
        for (Index strip = 0; strip < strips; ++strip)
            decode(strip, map, &spectra[strip * strip_length]);
    }

    // For each of the `planes` of each frame: reads it from x, calls add_coils(frame, its maps), and
    // writes the sum to `out`. `coils` is 0 if there are no maps.
    template <class AddCoils>
    void convolve_each(const Complex* x, Complex* out, const Wide* maps, Index coils, Index frames,
                       Index planes, Index plane_stride, AddCoils add_coils) {
        const Index voxels = planes * rows * columns;
        for_each_task(frames * planes, [&](Index task) {
            const Index frame = task / planes, which = task % planes;
            const Index start = frame * sets * voxels + which * plane_stride;
            for (Index set = 0; set < sets; ++set) read(set, x + start + set * voxels);
            if (coils) std::fill(sum.begin(), sum.end(), Wide{});
            add_coils(frame, map_of(coils ? maps : nullptr, which * coils));
            for (Index set = 0; set < sets; ++set) write(set, out + start + set * voxels);
        });
    }
};

}  // namespace

// `coils` is 0 for one coil with no map.
#define PLANE_PARAMETERS                                                                         \
    Index coils, Index sets, Index planes, Index rows, Index columns, Index plane_stride,        \
        Index row_stride, Index column_stride, Index down_length, const Index* down_radices,     \
        const Complex* down_twiddles, Index across_length, const Index* across_radices,          \
        const Complex* across_twiddles
#define PLANE_OF_PARAMETERS                                                                      \
    Plane{sets, rows, columns, row_stride, column_stride,                                        \
          {down_length, down_radices, down_twiddles},                                            \
          {across_length, across_radices, across_twiddles}}
