// Nonuniform FFTs of 2-D coil images, with a coil in each SIMD lane. The coils of a frame share their
// samples' places, so each weight of the spreading kernel serves them all at once.
// cupyrecon/backend/cpu_gridding.py gives the formulas, and makes the tables.
#include "cpu/fft.h"
#include "cpu/transpose.h"

namespace {

constexpr int TAPS = 8;  // the spreading kernel's width, in cells of the fine grid

// One axis of the image, of its fine grid, and of the samples' places on that.
struct Axis {
    Index size;
    Fft fft;
    const Real* deapodisation;  // for each pixel
    const Index* place_of;      // in the FFT's output, for each cell; it runs on past the last
    const Index* first_cells;   // for each sample
    const Real* weights;        // (samples, TAPS)

    // The image's centre lies at the start of the FFT's input.
    Index place_of_pixel(Index pixel) const {
        return pixel - size / 2 + (pixel < size / 2 ? fft.length : 0);
    }
};

// Up to WIDTH arrays that lie `stride` apart.
struct Coils {
    Complex* first;
    Index count, stride;

    // take(i, element i of every coil), for `length` elements from `start`.
    template <class Take>
    INLINE void read(Index start, Index length, Take take) const {
        for (Index left = 0; left < length; left += WIDTH) {
            const Index some = std::min<Index>(WIDTH, length - left);
            Wide tile[WIDTH] = {};
            for (Index coil = 0; coil < count; ++coil)
                tile[coil] = in_order(load_some(first + coil * stride + start + left, some));
            transpose(tile, tile);
            for (Index i = 0; i < some; ++i) take(left + i, tile[i]);
        }
    }

    template <class Give>
    INLINE void write(Index start, Index length, Give give) const {
        for (Index left = 0; left < length; left += WIDTH) {
            const Index some = std::min<Index>(WIDTH, length - left);
            Wide tile[WIDTH] = {};
            for (Index i = 0; i < some; ++i) tile[i] = give(left + i);
            transpose(tile, tile);
            for (Index coil = 0; coil < count; ++coil)
                store_some(first + coil * stride + start + left, some, in_order(tile[coil]));
        }
    }
};

// It is held column by column, and stays in the FFTs' digit-reversed order.
class FineGrid {
  public:
    FineGrid(Axis down, Axis across, Wide* zeros)
        : down(down), across(across), stride(down.fft.length | 1), cells(zeros), line(across.fft.length) {}

    void from_images(Coils images) {
        for (Index row = 0; row < down.size; ++row) {
            std::fill(line.begin(), line.end(), Wide{});
            images.read(row * across.size, across.size, [&](Index column, Wide values) {
                line[across.place_of_pixel(column)] = deapodisation(row, column) * values;
            });
            across.fft.forward(line.data(), across.fft.length);
            for (Index k = 0; k < across.fft.length; ++k) column(k)[down.place_of_pixel(row)] = line[k];
        }
        for (Index k = 0; k < across.fft.length; ++k) down.fft.forward(column(k), down.fft.length);
    }

    void to_images(Coils images) {
        for (Index k = 0; k < across.fft.length; ++k) down.fft.inverse(column(k), down.fft.length);
        for (Index row = 0; row < down.size; ++row) {
            for (Index k = 0; k < across.fft.length; ++k) line[k] = column(k)[down.place_of_pixel(row)];
            across.fft.inverse(line.data(), across.fft.length);
            images.write(row * across.size, across.size, [&](Index column) {
                return deapodisation(row, column) * line[across.place_of_pixel(column)];
            });
        }
    }

    INLINE Wide interpolate(Index sample) {
        const Index* rows = down.place_of + down.first_cells[sample];
        const Real* weights = down.weights + sample * TAPS;
        Wide sum{};
        for_each_column(sample, [&](const Wide* cells, Real weight) {
            Wide part = weights[0] * cells[rows[0]];
            for (int tap = 1; tap < TAPS; ++tap) part = part + weights[tap] * cells[rows[tap]];
            sum = sum + weight * part;
        });
        return sum;
    }

    INLINE void spread(Index sample, Wide values) {
        Index rows[TAPS];
        Real weights[TAPS];
        std::copy_n(down.place_of + down.first_cells[sample], TAPS, rows);
        std::copy_n(down.weights + sample * TAPS, TAPS, weights);
        for_each_column(sample, [&](Wide* cells, Real weight) {
            const Wide part = weight * values;
            for (int tap = 0; tap < TAPS; ++tap)
                cells[rows[tap]] = cells[rows[tap]] + weights[tap] * part;
        });
    }

  private:
    const Axis down, across;
    const Index stride;  // odd, so that the cells of a row do not compete for one set of a cache
    Wide* const cells;
    std::vector<Wide> line;

    INLINE Wide* column(Index place) { return &cells[place * stride]; }

    INLINE Real deapodisation(Index row, Index column) const {
        return down.deapodisation[row] * across.deapodisation[column];
    }

    // visit(cells, weight) for the columns that a sample reaches.
    template <class Visit>
    INLINE void for_each_column(Index sample, Visit visit) {
        const Index* places = across.place_of + across.first_cells[sample];
        for (int tap = 0; tap < TAPS; ++tap)
            visit(column(places[tap]), across.weights[sample * TAPS + tap]);
    }
};

}  // namespace

#define AXIS_PARAMETERS(a)                                                                          \
    Index a##_size, Index a##_length, const Index *a##_radices, const Complex *a##_twiddles,        \
        const Real *a##_deapodisation, const Index *a##_place_of, const Index *a##_first_cells,     \
        const Real *a##_weights
#define AXIS(a)                                                                                     \
    Axis{a##_size, {a##_length, a##_radices, a##_twiddles}, a##_deapodisation, a##_place_of,        \
         a##_first_cells, a##_weights}

// Fills `samples`, (coils, count), from `images`, (coils, rows, columns); or the reverse, going `back`.
// There are at most WIDTH coils, and one thread does them. `zeros` become the fine grid.
EXPORT void grid_coils(Complex* images, Complex* samples, Wide* zeros, Index back, Index coils, Index count,
                       AXIS_PARAMETERS(down), AXIS_PARAMETERS(across)) {
    const FlushDenormals guard;
    FineGrid fine(AXIS(down), AXIS(across), zeros);
    const Coils on_grid{images, coils, down_size * across_size}, off_grid{samples, coils, count};
    if (back) {
        off_grid.read(0, count, [&](Index sample, Wide values) { fine.spread(sample, values); });
        fine.to_images(on_grid);
    } else {
        fine.from_images(on_grid);
        off_grid.write(0, count, [&](Index sample) { return fine.interpolate(sample); });
    }
}
