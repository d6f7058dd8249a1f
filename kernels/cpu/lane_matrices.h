// Many small matrices, one in each SIMD lane: their storage, their products, and their way in and out.
#pragma once
#include <optional>

#include "cpu/eigen.h"
#include "cpu/transpose.h"
#include "tiling.h"

namespace {

// Rows or columns of a matrix: term k of line i is start[i * next_line + k * next_term].
template <class C>
struct Lines {
    const C* start;
    Index next_line, next_term;

    INLINE Lines from(Index line) const { return {start + line * next_line, next_line, next_term}; }
};

// Products go in 2-by-2 tiles, so there is a spare row and column, which may hold anything.
template <class C>
class LaneMatrix {
  public:
    LaneMatrix(Index rows, Index columns) : stride((columns + 1) | 1), entries((rows + 1) * stride) {}

    INLINE C& operator()(Index row, Index column) { return entries[row * stride + column]; }
    INLINE Lines<C> rows() const { return {entries.data(), stride, 1}; }
    INLINE Lines<C> columns() const { return {entries.data(), 1, stride}; }

  private:
    const Index stride;
    std::vector<C> entries;
};

// emit(i, j, sum over k of a_i[k] b_j[k]) for i, j in {0, 1}, with a conjugated on request.
template <bool conjugate, class C, class Emit>
INLINE void tile(Lines<C> a, Lines<C> b, Index terms, Emit emit) {
    C sums[2][2] = {};
    for (Index k = 0; k < terms; ++k, a.start += a.next_term, b.start += b.next_term)
#pragma GCC unroll 4
        for (int ij = 0; ij < 4; ++ij) {
            const C &left = a.start[ij / 2 * a.next_line], &right = b.start[ij % 2 * b.next_line];
            if (conjugate) add_conj_product(sums[ij / 2][ij % 2], left, right);
            else add_product(sums[ij / 2][ij % 2], left, right);
        }
#pragma GCC unroll 4
    for (int ij = 0; ij < 4; ++ij) emit(ij / 2, ij % 2, sums[ij / 2][ij % 2]);
}

// Gives `solver` the upper triangle of x x^H, where x has n rows of m entries.
template <class Solver, class C>
void form_gram(Solver& solver, const LaneMatrix<C>& x, Index n, Index m) {
    for (Index i = 0; i < n; i += 2)
        for (Index j = i; j < n; j += 2)
            tile<true>(x.rows().from(j), x.rows().from(i), m,
                       [&](int dj, int di, C sum) { solver.at(i + di, j + dj) = sum; });
}

// The blocks of a series, each a frames-by-voxels matrix; or with no tiling, a stack of matrices.
struct Matrices {
    Index count, rows, columns;
    std::optional<Tiling> tiling = {};

    static Matrices blocks(Index frames, Tiling tiling) {
        return {tiling.blocks(), frames, tiling.block_voxels(), tiling};
    }

    Index row_stride() const { return tiling ? tiling->frame_voxels() : columns; }

    // Where a column starts; -1 for padding.
    Index start(Index which, Index column) const {
        if (which >= count) return -1;
        return tiling ? tiling->voxel(which, column) : which * rows * columns + column;
    }
};

// Moves as many matrices as there are lanes of T to a LaneMatrix, and back. That is n by m, with
// n <= m, so tall matrices are transposed.
template <class T, int PARTS_OF_ENTRY>
class LaneGroup {
  public:
    using C = typename LaneEigensolver<T, PARTS_OF_ENTRY>::C;
    const Index n, m;

    explicit LaneGroup(const Matrices& all)
        : n(std::min(all.rows, all.columns)), m(std::max(all.rows, all.columns)), all(all),
          places(all.columns * LANES<T>), moves(all.columns) {}

    // body(number), with this group standing for each run of the matrices in turn.
    template <class Body>
    void for_each(Body body) {
        for_each_task((all.count + LANES<T> - 1) / LANES<T>, [&](Index task) {
            for (Index i = 0; i < all.columns * LANES<T>; ++i)
                places[i] = all.start(task * LANES<T> + i % LANES<T>, i / LANES<T>);
            for (Index column = 0; column < all.columns; ++column) moves[column] = move_of(column);
            body(task);
        });
    }

    void read(const Real* data, LaneMatrix<C>& matrix) const {
        for_each_entry(
            data, matrix,
            [](const Real* row, const Index* starts, auto part_of_run) {
                Lanes tile[WIDTH];
#pragma GCC unroll 16
                for (int lane = 0; lane < WIDTH; ++lane)
                    tile[lane] = read_lanes(row + starts[lane] * PARTS_OF_ENTRY);
                transpose(tile);
#pragma GCC unroll 16
                for (int part = 0; part < WIDTH; ++part) write_lanes(part_of_run(part), tile[part]);
            },
            [](const Real* row, const Index* starts, T* entry) {
                const Wide values = gather(reinterpret_cast<const Complex*>(row), starts);
                write_lanes(entry, values.re), write_lanes(entry + WIDTH, values.im);
            },
            [](T* entry, const Real* row, Index place) {
                for (int part = 0; part < PARTS_OF_ENTRY; ++part)
                    entry[part * LANES<T>] = place < 0 ? 0 : row[place + part];
            });
    }

    void write(LaneMatrix<C>& matrix, Real* data) const {
        for_each_entry(
            data, matrix,
            [](Real* row, const Index* starts, auto part_of_run) {
                Lanes tile[WIDTH];
#pragma GCC unroll 16
                for (int part = 0; part < WIDTH; ++part) tile[part] = read_lanes(part_of_run(part));
                transpose(tile);
#pragma GCC unroll 16
                for (int lane = 0; lane < WIDTH; ++lane)
                    write_lanes(row + starts[lane] * PARTS_OF_ENTRY, tile[lane]);
            },
            [](Real* row, const Index* starts, const T* entry) {
                const Wide values{read_lanes(entry), read_lanes(entry + WIDTH)};
                scatter(reinterpret_cast<Complex*>(row), starts, values);
            },
            [](const T* entry, Real* row, Index place) {
                for (int part = 0; part < PARTS_OF_ENTRY && place >= 0; ++part)
                    row[place + part] = entry[part * LANES<T>];
            });
    }

  private:
    static constexpr Index RUN = WIDTH / PARTS_OF_ENTRY;  // the entries that one vector holds
    static constexpr bool MOVES_RUNS = std::is_same_v<T, Real>;
    static constexpr bool MOVES_PAIRS = MOVES_RUNS && PARTS_OF_ENTRY == 2;
    static constexpr Index ROWS_AHEAD = 4;  // frames lie too far apart for the processor to foresee

    // How a column's entries go: part by part; as complex numbers; or with the next columns.
    enum class Move : char { parts, pairs, run };

    const Matrices all;
    std::vector<Index> places;
    std::vector<Move> moves;

    // Whether RUN columns from this one lie side by side in memory, in every lane.
    bool is_run(Index column) const {
        if (!MOVES_RUNS || column + RUN > all.columns) return false;
        const Index* own = &places[column * WIDTH];
        for (Index i = 0; i < RUN * WIDTH; ++i)
            if (own[i] < 0 || own[i] != own[i % WIDTH] + i / WIDTH) return false;
        return true;
    }

    Move move_of(Index column) const {
        if (is_run(column)) return Move::run;
        const Index* own = &places[column * LANES<T>];
        return MOVES_PAIRS && *std::min_element(own, own + LANES<T>) >= 0 ? Move::pairs : Move::parts;
    }

    // A run goes as one vector from each lane's matrix, by run(row, their starts, where its parts are
    // held); pairs by pairs(row, their starts, where they are held); and any other entry by
    // single(where it is held, row, place), for each lane.
    template <class Data, class Run, class InPairs, class Single>
    INLINE void for_each_entry(Data* data, LaneMatrix<C>& matrix, Run run, InPairs pairs,
                               Single single) const {
        const Index rows = all.rows, columns = all.columns, row_stride = all.row_stride();
        for (Index row = 0; row < rows; ++row, data += row_stride * PARTS_OF_ENTRY)
            for (Index column = 0; column < columns;) {
                const Index* starts = &places[column * LANES<T>];
                const auto held = [&](Index at) {
                    return reinterpret_cast<T*>(rows <= columns ? &matrix(row, at) : &matrix(at, row));
                };
                // Narrow blocks share their lines of the cache with the next lane's.
                if (std::is_const_v<Data> && row + ROWS_AHEAD < rows)
                    for (int lane = 0; lane < LANES<T>; lane += moves[column] == Move::run ? 1 : 2)
                        __builtin_prefetch(data + (ROWS_AHEAD * row_stride + starts[lane]) * PARTS_OF_ENTRY);
                if (MOVES_RUNS && moves[column] == Move::run) {
                    run(data, starts, [&](int part) {
                        return held(column + part / PARTS_OF_ENTRY) + part % PARTS_OF_ENTRY * WIDTH;
                    });
                    column += RUN;
                    continue;
                }
                if (MOVES_PAIRS && moves[column] == Move::pairs) pairs(data, starts, held(column));
                else
#pragma GCC unroll 16
                    for (int lane = 0; lane < LANES<T>; ++lane)
                        single(held(column) + lane, data, starts[lane] * PARTS_OF_ENTRY);
                ++column;
            }
    }
};

// Work<T, parts>::run(arguments...), where an entry has `parts` real numbers, and the working
// precision T is double if `precise`.
template <template <class, int> class Work, class... Arguments>
void run_in_lanes(Index parts, bool precise, Arguments... arguments) {
    if (parts == 1) precise ? Work<double, 1>::run(arguments...) : Work<Real, 1>::run(arguments...);
    else precise ? Work<double, 2>::run(arguments...) : Work<Real, 2>::run(arguments...);
}

}  // namespace
