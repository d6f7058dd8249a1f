// Nonuniform FFTs of 2-D images. A sample reaches TAPS neighbouring cells in each of TAPS rows of the
// fine grid, so a few SIMD vectors hold all that it adds to a row.
// cupyrecon/backend/spreading.py gives the formulas, and cpu_gridding.py makes the tables.
#include <cstdint>
#include <memory>

#include "cpu/fft.h"
#include "cpu/transpose.h"

namespace {

constexpr int TAPS = 8;   // the spreading kernel's width, in cells of the fine grid
constexpr int TERMS = 10;  // of the polynomial that gives each tap's weight
constexpr int RUN = 2 * TAPS / WIDTH;  // the vectors that hold TAPS complex numbers

// Rows of `width` numbers that lie `stride` apart. An FFT runs down WIDTH columns at once.
struct Matrix {
    Complex* first;
    Index width, stride;

    INLINE Wide read(Index row, Index left) const {
        return in_order(load_some(first + row * stride + left, std::min<Index>(WIDTH, width - left)));
    }

    // Lane i of give(column) goes to row top + i, for so many `rows`.
    template <class Give>
    INLINE void write_across(Index top, Index rows, Give give) const {
        for (Index left = 0; left < width; left += WIDTH) {
            const Index some = std::min<Index>(WIDTH, width - left);
            Wide tile[WIDTH];
            for (Index i = 0; i < WIDTH; ++i) tile[i] = i < some ? give(left + i) : Wide{};
            transpose(tile, tile);
            for (Index row = 0; row < rows; ++row)
                store_some(first + (top + row) * stride + left, some, in_order(tile[row]));
        }
    }
};

// A matrix with memory of its own.
struct Scratch : Matrix {
    Scratch(Index rows, Index width) : Matrix{nullptr, width, 0}, rows(rows) {
        stride = ((width + WIDTH - 1) / WIDTH | 1) * WIDTH;  // odd, so that rows share no set of a cache
        memory.reset(new Wide[rows * stride / WIDTH]);
        first = reinterpret_cast<Complex*>(memory.get());
    }

    void clear() { std::fill_n(first, rows * stride, Complex{}); }

  private:
    Index rows;
    std::unique_ptr<Wide[]> memory;
};

// One axis of the image and of its fine grid. That runs on past its end, so that no sample wraps around.
struct Axis {
    Index size;
    Fft fft;
    const Real* deapodisation;  // for each pixel
    const Index* place_of;      // in the FFT's output, for each cell

    Index cells() const { return fft.length + TAPS - 1; }

    // The image's centre lies at the start of the FFT's input.
    Index place_of_pixel(Index pixel) const {
        return pixel - size / 2 + (pixel < size / 2 ? fft.length : 0);
    }

    // Each column of `pixels` becomes a row of cells in `fine`.
    void to_cells(Matrix pixels, Matrix fine, Wide* line) const {
        for (Index left = 0; left < pixels.width; left += WIDTH) {
            std::fill(line + place_of_pixel(size - 1), line + fft.length - size / 2, Wide{});
            for (Index pixel = 0; pixel < size; ++pixel)
                line[place_of_pixel(pixel)] = deapodisation[pixel] * pixels.read(pixel, left);
            fft.forward(line, fft.length);
            fine.write_across(left, std::min<Index>(WIDTH, pixels.width - left),
                              [&](Index cell) { return line[place_of[cell]]; });
        }
    }

    // Its adjoint, but for the transposition: each column of `fine` becomes a row of `pixels`.
    void to_pixels(Matrix fine, Matrix pixels, Wide* line) const {
        for (Index left = 0; left < fine.width; left += WIDTH) {
            for (Index cell = 0; cell < cells(); ++cell) {
                Wide& place = line[place_of[cell]];
                place = cell < fft.length ? fine.read(cell, left) : place + fine.read(cell, left);
            }
            fft.inverse(line, fft.length);
            pixels.write_across(left, std::min<Index>(WIDTH, fine.width - left), [&](Index pixel) {
                return deapodisation[pixel] * line[place_of_pixel(pixel)];
            });
        }
    }
};

// The cells of one axis that a sample reaches, from the `first`.
struct Reach {
    Index first;
    Lanes weights[RUN];  // each twice, for a real and an imaginary part

    // `turn` is the sample's angle, in 2^-32 of a circle.
    INLINE Reach(std::uint32_t turn, Index length, const Lanes* polynomials) {
        const Index place = turn * length;
        const Real within = Real(std::uint32_t(place)) * Real(0x1p-31) - 1;  // its cell, from -1 to 1
        first = place >> 32;
        for (int v = 0; v < RUN; ++v) {
            weights[v] = polynomials[v];
#pragma GCC unroll 16
            for (int term = 1; term < TERMS; ++term)
                weights[v] = weights[v] * within + polynomials[term * RUN + v];
        }
    }

    INLINE Real weight(int tap) const { return weights[2 * tap / WIDTH][2 * tap % WIDTH]; }
};

INLINE void spread(Complex value, const Reach& down, const Reach& across, Matrix fine) {
    Lanes parts;
    for (int lane = 0; lane < WIDTH; ++lane) parts[lane] = lane % 2 ? value.im : value.re;
    for (int v = 0; v < RUN; ++v) {
        const Lanes weighted = across.weights[v] * parts;
        Complex* cells = fine.first + down.first * fine.stride + across.first + v * WIDTH / 2;
        UNROLL
        for (int tap = 0; tap < TAPS; ++tap, cells += fine.stride)
            write_lanes(cells, read_lanes(cells) + down.weight(tap) * weighted);
    }
}

template <int distance>
constexpr int partner(int lane) {
    return lane ^ distance;
}

// Of the complex numbers that lie side by side in the lanes.
template <int distance = WIDTH / 2>
INLINE Complex pair_sum(Lanes parts) {
    if constexpr (distance < 2) return {parts[0], parts[1]};
    else return pair_sum<distance / 2>(parts + pick<partner<distance>>(parts, parts));
}

INLINE Complex interpolate(const Reach& down, const Reach& across, Matrix fine) {
    Lanes parts{};
    for (int v = 0; v < RUN; ++v) {
        const Complex* cells = fine.first + down.first * fine.stride + across.first + v * WIDTH / 2;
        Lanes column{};
        UNROLL
        for (int tap = 0; tap < TAPS; ++tap, cells += fine.stride)
            column += down.weight(tap) * read_lanes(cells);
        parts += across.weights[v] * column;
    }
    return pair_sum(parts);
}

}  // namespace

#define AXIS_PARAMETERS(a)                                                                          \
    Index a##_size, Index a##_length, const Index *a##_radices, const Complex *a##_twiddles,        \
        const Real *a##_deapodisation, const Index *a##_place_of
#define AXIS(a) Axis{a##_size, {a##_length, a##_radices, a##_twiddles}, a##_deapodisation, a##_place_of}

// Fills `samples`, (coils, count), from `images`, (coils, rows, columns); or the reverse, going `back`.
// `turns` is (count, 2), and `polynomials` (TERMS, TAPS, 2), from the highest power down.
EXPORT void grid_planes(Complex* images, Complex* samples, Index back, Index coils, Index count,
                        const std::uint32_t* turns, const Lanes* polynomials, AXIS_PARAMETERS(down),
                        AXIS_PARAMETERS(across)) {
    const Axis down = AXIS(down), across = AXIS(across);
    Scratch fine(down.cells(), across.cells());
    const Scratch halfway = back ? Scratch(across.cells(), down.size) : Scratch(across.size, down.cells());
    std::vector<Wide> line(std::max(down_length, across_length));
    const auto for_each_sample = [=](auto visit) {
        for (Index sample = 0; sample < count; ++sample)
            visit(sample, Reach(turns[2 * sample], down_length, polynomials),
                  Reach(turns[2 * sample + 1], across_length, polynomials));
    };
    for_each_task(coils, [&](Index coil) {
        const Matrix image{images + coil * down.size * across.size, across.size, across.size}, cells = fine;
        Complex* own = samples + coil * count;
        if (back) {
            fine.clear();
            for_each_sample([=](Index i, const Reach& y, const Reach& x) { spread(own[i], y, x, cells); });
            down.to_pixels(fine, halfway, line.data());
            across.to_pixels(halfway, image, line.data());
        } else {
            down.to_cells(image, halfway, line.data());
            across.to_cells(halfway, fine, line.data());
            for_each_sample([=](Index i, const Reach& y, const Reach& x) { own[i] = interpolate(y, x, cells); });
        }
    });
}
