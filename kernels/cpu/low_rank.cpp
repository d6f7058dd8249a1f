// Singular-value shrinkage of many small matrices, one in each SIMD lane, through the Gram matrix
// of the shorter side.
#include "cpu/eigen.h"
#include "shrinkage.h"
#include "tiling.h"

namespace {

// T is the working precision, which may be higher than the data's.
template <class T, int PARTS_OF_ENTRY>
class LaneShrinker {
  public:
    using V = Vector<T>;
    using C = typename LaneEigensolver<T, PARTS_OF_ENTRY>::C;

    LaneShrinker(Index rows, Index columns)
        : n(std::min(rows, columns)), m(std::max(rows, columns)), stride((m + 1) | 1),
          row_step(rows <= columns ? stride : 1), column_step(rows <= columns ? 1 : stride),
          x((n + 1) * stride), vectors((n + 1) * n), scores(2 * (n + 1)), solver(n) {}

    C& at(Index row, Index column) { return x[row * row_step + column * column_step]; }

    // Shrinks in place, and returns the penalty of the result.
    double shrink(Real threshold, Real p) {
        form_gram();
        const Index found = solver.decompose(T(threshold) * threshold);
        double penalty = 0;
        kept.clear();
        gains.clear();
        with_shrinkage(threshold, p, [&](auto rule) {
            for (Index which = 0; which < found; ++which) {
                const V values = solver.eigenvalue(which);
                V gain{};
                for (int lane = 0; lane < LANES<T>; ++lane) {
                    if (values[lane] <= rule.threshold2) continue;
                    const Real removed = rule.removed(values[lane]);
                    gain[lane] = 1 - removed;
                    penalty += shrunk_penalty(rule, values[lane], removed);
                }
                if (any_lane(gain != 0)) kept.push_back(which), gains.push_back(gain);
            }
        });
        solver.eigenvectors(kept, vectors.data());
        project();
        return penalty;
    }

  private:
    const Index n, m, stride, row_step, column_step;
    std::vector<C> x, vectors, scores;  // with spare rows and columns, for the 2-by-2 tiles
    std::vector<Index> kept;
    std::vector<V> gains;
    LaneEigensolver<T, PARTS_OF_ENTRY> solver;

    struct Strided {
        const C* start;
        Index next_line, next_term;
    };

    // emit(i, j, sum over k of a_i[k] b_j[k]) for i, j in {0, 1}, with a conjugated on request.
    template <bool conjugate, class Emit>
    static INLINE void tile(Strided a, Strided b, Index terms, Emit emit) {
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

    void form_gram() {
        for (Index i = 0; i < n; i += 2)
            for (Index j = i; j < n; j += 2)
                tile<true>({&x[j * stride], stride, 1}, {&x[i * stride], stride, 1}, m,
                           [&](int dj, int di, C sum) { solver.at(i + di, j + dj) = sum; });
    }

    // x = U diag(gains) U^H x, two columns at a time.
    void project() {
        const Index rank = kept.size();
        gains.push_back(V{});
        for (Index j = 0; j < m; j += 2) {
            for (Index r = 0; r < rank; r += 2)
                tile<true>({&vectors[r * n], n, 1}, {&x[j], 1, stride}, n, [&](int dr, int dj, C sum) {
                    scores[2 * (r + dr) + dj] = gains[r + dr] * sum;
                });
            for (Index i = 0; i < n; i += 2)
                tile<false>({&vectors[i], 1, n}, {&scores[0], 1, 2}, rank,
                            [&](int di, int dj, C sum) { x[(i + di) * stride + j + dj] = sum; });
        }
    }
};

// Entry (row, column) of matrix `which` is data[row * row_stride + locate(which, column)], or
// padding where `locate` is negative.
template <class T, int PARTS_OF_ENTRY, class Locate>
void shrink_all(Real* penalties, Real* data, Index matrices, Index rows, Index columns,
                Index row_stride, Real threshold, Real p, Locate locate) {
    constexpr int WIDTH = LANES<T>;
    LaneShrinker<T, PARTS_OF_ENTRY> shrinker(rows, columns);
    std::vector<Index> places(columns * WIDTH);
    const auto for_each_entry = [&](auto body) {
        for (Index row = 0; row < rows; ++row)
            for (Index column = 0; column < columns; ++column) {
                T* entry = reinterpret_cast<T*>(&shrinker.at(row, column));
#pragma GCC unroll 8
                for (int lane = 0; lane < WIDTH; ++lane)
                    body(entry + lane, data + row * row_stride * PARTS_OF_ENTRY,
                         places[column * WIDTH + lane] * PARTS_OF_ENTRY);
            }
    };
    for_each_task((matrices + WIDTH - 1) / WIDTH, [&](Index task) {
        for (Index i = 0; i < columns * WIDTH; ++i) {
            const Index which = task * WIDTH + i % WIDTH;
            places[i] = which < matrices ? locate(which, i / WIDTH) : -1;
        }
        for_each_entry([](T* entry, const Real* row, Index place) {
            for (int part = 0; part < PARTS_OF_ENTRY; ++part)
                entry[part * LANES<T>] = place < 0 ? 0 : row[place + part];
        });
        penalties[task] = shrinker.shrink(threshold, p);
        for_each_entry([](const T* entry, Real* row, Index place) {
            for (int part = 0; part < PARTS_OF_ENTRY && place >= 0; ++part)
                row[place + part] = entry[part * LANES<T>];
        });
    });
}

template <int PARTS_OF_ENTRY, class... Arguments>
void shrink_in_precision(bool precise, Arguments... arguments) {
    if (precise) shrink_all<double, PARTS_OF_ENTRY>(arguments...);
    else shrink_all<Real, PARTS_OF_ENTRY>(arguments...);
}

}  // namespace

// Each block is a frames-by-voxels matrix. `penalties` is zeroed, with one entry for each block.
EXPORT void shrink_blocks(Real* penalties, Real* series, Index frames, TILING_PARAMETERS,
                          Real threshold, Real p, Index precise) {
    const Tiling tiling = TILING;
    shrink_in_precision<2>(precise, penalties, series, tiling.blocks(), frames, tiling.block_voxels(),
                        tiling.frame_voxels(), threshold, p,
                        [&](Index which, Index within) { return tiling.voxel(which, within); });
}

// `parts` is 1 for real matrices and 2 for complex ones.
EXPORT void shrink_stack(Real* penalties, Real* stack, Index parts, Index matrices, Index rows,
                         Index columns, Real threshold, Real p, Index precise) {
    const auto locate = [&](Index which, Index column) { return which * rows * columns + column; };
    const auto shrink = [&](auto... arguments) {
        if (parts == 1) shrink_in_precision<1>(arguments...);
        else shrink_in_precision<2>(arguments...);
    };
    shrink(precise, penalties, stack, matrices, rows, columns, columns, threshold, p, locate);
}
