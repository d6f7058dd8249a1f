// Products that NumPy would take on one thread, and without heeding a blur's zeros.
#include "cpu/loops.h"

namespace {

constexpr int ROWS = 4, MOST_VECTORS = VECTOR_BYTES == 64 ? 4 : 2;  // of a tile, which stays in registers
constexpr Index ROWS_IN_TASK = 64;

struct Span {
    Index first, last;
};

// The terms k for which any of entry(k, line) is not 0, over `count` lines from `line`.
template <class Entry>
Span nonzero_terms(Index terms, Index line, Index count, Entry entry) {
    const auto is_zero = [&](Index k) {
        for (Index i = line; i < line + count; ++i)
            if (entry(k, i) != 0) return false;
        return true;
    };
    while (terms > 0 && is_zero(terms - 1)) --terms;
    Index first = 0;
    while (first < terms && is_zero(first)) ++first;
    return {first, terms};
}

// ROWS rows of c = a b, and so many `vectors` of its columns.
template <int vectors>
INLINE void multiply_tile(Real* c, const Real* a, const Real* b, Index terms, Index columns, Span span) {
    Lanes sums[ROWS][vectors] = {};
    for (Index k = span.first; k < span.last; ++k) {
        UNROLL
        for (int v = 0; v < vectors; ++v) {
            const Lanes right = read_lanes(b + k * columns + v * WIDTH);
            UNROLL
            for (int row = 0; row < ROWS; ++row) sums[row][v] += a[row * terms + k] * right;
        }
    }
    UNROLL
    for (int row = 0; row < ROWS; ++row) {
        UNROLL
        for (int v = 0; v < vectors; ++v) write_lanes(c + row * columns + v * WIDTH, sums[row][v]);
    }
}

// The last tile in each direction overlaps the one before it, and writes the same values again.
template <int vectors>
void multiply_all(Real* c, const Real* a, const Real* b, Index count, Index rows, Index terms,
                  Index columns, bool on_left) {
    constexpr Index SIDE = vectors * WIDTH;
    const auto row_of = [=](Index tile) { return std::min(tile * ROWS, rows - ROWS); };
    const auto column_of = [=](Index tile) { return std::min(tile * SIDE, columns - SIDE); };
    const Index down = (rows + ROWS - 1) / ROWS, across = (columns + SIDE - 1) / SIDE;
    std::vector<Span> spans(on_left ? down : across);
    for (Index tile = 0; tile < Index(spans.size()); ++tile)
        spans[tile] =
            on_left ? nonzero_terms(terms, row_of(tile), ROWS, [=](Index k, Index i) { return a[i * terms + k]; })
                    : nonzero_terms(terms, column_of(tile), SIDE, [=](Index k, Index j) { return b[k * columns + j]; });
    const Index tasks = std::max<Index>(1, rows / ROWS_IN_TASK);
    for_each_task(count * tasks, [&](Index task) {
        const Index which = task / tasks, share = task % tasks;
        const Real* own_b = b + which * terms * columns;
        for (Index j = 0; j < across; ++j)
            for (Index i = share * down / tasks; i < (share + 1) * down / tasks; ++i)
                multiply_tile<vectors>(c + (which * rows + row_of(i)) * columns + column_of(j),
                                       a + row_of(i) * terms, own_b + column_of(j), terms, columns,
                                       spans[on_left ? i : j]);
    });
}

}  // namespace

// c[n] = a b[n], for `count` matrices b of (terms, columns). There are at least 4 rows and WIDTH columns.
// The zeros beside a band are skipped: in a if the matrix is `on_left`, and otherwise in the only b.
KERNEL matrix_products(Real* c, const Real* a, const Real* b, Index count, Index rows, Index terms,
                       Index columns, Index on_left) {
    const Index widest = on_left ? MOST_VECTORS : 2;  // a narrower tile lies closer to a band
    const Index vectors = std::min(widest, columns / WIDTH);
    if (vectors == MOST_VECTORS) multiply_all<MOST_VECTORS>(c, a, b, count, rows, terms, columns, on_left);
    else if (vectors >= 2) multiply_all<2>(c, a, b, count, rows, terms, columns, on_left);
    else multiply_all<1>(c, a, b, count, rows, terms, columns, on_left);
}

// out (+)= factor * x. They may be the same array.
KERNEL scale_numbers(Real* out, const Real* x, Index count, Real factor, Index add) {
    if (add) for_each(count, [=](Index i) { out[i] += factor * x[i]; });
    else for_each(count, [=](Index i) { out[i] = factor * x[i]; });
}
