// Singular-value shrinkage of many small matrices, one in each SIMD lane, through the Gram matrix
// of the shorter side.
#include "cpu/lane_matrices.h"
#include "shrinkage.h"

namespace {

// T is the working precision, which may be higher than the data's.
template <class T, int PARTS_OF_ENTRY>
class LaneShrinker {
  public:
    static void run(Real* penalties, Real* data, Matrices all, Real threshold, Real p) {
        LaneGroup<T, PARTS_OF_ENTRY> group(all);
        LaneShrinker shrinker(group.n, group.m);
        group.for_each([&](Index task) {
            group.read(data, shrinker.x);
            penalties[task] = shrinker.shrink(threshold, p);
            group.write(shrinker.x, data);
        });
    }

  private:
    using V = Vector<T>;
    using C = typename LaneEigensolver<T, PARTS_OF_ENTRY>::C;

    const Index n, m;
    LaneMatrix<C> x, scores, mixing;
    std::vector<C> vectors;  // a row for each, and a spare one
    std::vector<V> gains;    // likewise
    LaneEigensolver<T, PARTS_OF_ENTRY> solver;

    LaneShrinker(Index n, Index m)
        : n(n), m(m), x(n, m), scores(n, 2), mixing(n, n), vectors((n + 1) * n), gains(n + 1),
          solver(n) {}

    // Shrinks in place, and returns the penalty of the result.
    double shrink(Real threshold, Real p) {
        form_gram(solver, x, n, m);
        const Index rank = solver.decompose(threshold * threshold, false);
        double penalty = 0;
        with_shrinkage(threshold, p, [&](auto rule) {
            for (Index which = 0; which < rank; ++which) {
                const V values = solver.eigenvalue(which);
                V gain{};
                for (int lane = 0; lane < LANES<T>; ++lane) {
                    if (values[lane] <= rule.threshold2) continue;
                    const Real removed = rule.removed(values[lane]);
                    gain[lane] = 1 - removed;
                    penalty += shrunk_penalty(rule, values[lane], removed);
                }
                gains[which] = gain;
            }
        });
        solver.eigenvectors(rank, vectors.data());
        const bool mixing_is_cheaper = n * rank / 2 + n * m < 2 * rank * m;
        mixing_is_cheaper ? mix_rows(rank) : project(rank);
        return penalty;
    }

    // x = U diag(gains) U^H x, two columns at a time.
    void project(Index rank) {
        const Lines<C> by_vector{vectors.data(), n, 1}, by_entry{vectors.data(), 1, n};
        for (Index j = 0; j < m; j += 2) {
            for (Index r = 0; r < rank; r += 2)
                tile<true>(by_vector.from(r), x.columns().from(j), n, [&](int dr, int dj, C sum) {
                    scores(r + dr, dj) = gains[r + dr] * sum;
                });
            set_two_columns(j, by_entry, rank);
        }
    }

    // The same, through the matrix U diag(gains) U^H.
    void mix_rows(Index rank) {
        const Lines<C> by_entry{vectors.data(), 1, n};
        for (Index j = 0; j < n; j += 2) {
            for (Index r = 0; r < rank; ++r)
                for (int dj = 0; dj < 2; ++dj) scores(r, dj) = gains[r] * vectors[r * n + j + dj];
            for (Index i = 0; i <= j; i += 2)
                tile<true>(scores.columns(), by_entry.from(i), rank, [&](int dj, int di, C sum) {
                    mixing(i + di, j + dj) = sum;
                    mixing(j + dj, i + di) = conj(sum);
                });
        }
        for (Index j = 0; j < m; j += 2) {
            for (Index i = 0; i < n; ++i) scores(i, 0) = x(i, j), scores(i, 1) = x(i, j + 1);
            set_two_columns(j, mixing.rows(), n);
        }
    }

    // Columns j and j + 1 of x become a matrix with these rows, times the scores.
    void set_two_columns(Index j, Lines<C> rows, Index terms) {
        for (Index i = 0; i < n; i += 2)
            tile<false>(rows.from(i), scores.columns(), terms,
                        [&](int di, int dj, C sum) { x(i + di, j + dj) = sum; });
    }
};

}  // namespace

// `penalties` is zeroed, with one entry for each block.
EXPORT void shrink_blocks(Real* penalties, Real* series, Index frames, TILING_PARAMETERS,
                          Real threshold, Real p, Index precise) {
    const Matrices all = Matrices::blocks(frames, TILING);
    run_in_lanes<LaneShrinker>(2, precise, penalties, series, all, threshold, p);
}

// `parts` is 1 for real matrices and 2 for complex ones.
EXPORT void shrink_stack(Real* penalties, Real* stack, Index parts, Index matrices, Index rows,
                         Index columns, Real threshold, Real p, Index precise) {
    const Matrices all{matrices, rows, columns};
    run_in_lanes<LaneShrinker>(parts, precise, penalties, stack, all, threshold, p);
}
