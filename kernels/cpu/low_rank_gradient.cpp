// The gradient of low_rank.cpp's shrinkage. cupyrecon/backend/shrinkage_rule.py derives it:
//
//     G <- U diag(h) U^H G + U (H o U^H (G X^H + X G^H) U) U^H X
//
// h and H vanish among the values that are not kept. So with R for the kept vectors alone, the second
// term is (R W + W^H R^H) X, and every product has the rank for one of its sides.
#include "cpu/lane_matrices.h"
#include "shrinkage.h"

namespace {

template <class T, int PARTS_OF_ENTRY>
class LaneGradient {
  public:
    static void run(Real* slopes, Real* gradient, const Real* data, Matrices all,
                    Real threshold, Real p) {
        LaneGroup<T, PARTS_OF_ENTRY> group(all);
        LaneGradient work(group.n, group.m);
        group.for_each([&](Index task) {
            group.read(data, work.x);
            group.read(gradient, work.g);
            slopes[task] = work.pull_back(threshold, p);
            group.write(work.g, gradient);
        });
    }

  private:
    using V = Vector<T>;
    using C = typename LaneEigensolver<T, PARTS_OF_ENTRY>::C;

    // Of one eigenvalue. The slope is the gain's, and is 0 where the value is not kept.
    struct Value {
        V square, removed, slope;
    };

    const Index n, m;
    Index rank = 0;
    LaneMatrix<C> x, g, x_scores, g_scores, mixing, w;  // the scores are R^H X and R^H G
    std::vector<C> vectors;  // a row for each, the kept ones first, and a spare one
    std::vector<Value> values;
    LaneEigensolver<T, PARTS_OF_ENTRY> solver;

    LaneGradient(Index n, Index m)
        : n(n), m(m), x(n, m), g(n, m), x_scores(n, m), g_scores(n, m), mixing(n, n), w(n, n),
          vectors((n + 1) * n), values(n), solver(n) {}

    // out(i, j) (+)= sum over k of a_i[k] b_j[k], with a conjugated on request.
    template <bool conjugate>
    static __attribute__((noinline)) void product(LaneMatrix<C>& out, bool add, Lines<C> a, Lines<C> b,
                                                  Index rows, Index columns, Index terms) {
        for (Index j = 0; j < columns; j += 2)
            for (Index i = 0; i < rows; i += 2)
                tile<conjugate>(a.from(i), b.from(j), terms, [&](int di, int dj, C sum) {
                    out(i + di, j + dj) = add ? out(i + di, j + dj) + sum : sum;
                });
    }

    void decompose(Real threshold, Real p) {
        form_gram(solver, x, n, m);
        rank = solver.decompose(threshold * threshold, true);  // H takes the lower values too
        with_shrinkage(threshold, p, [&](auto rule) {
            for (Index which = 0; which < n; ++which) {
                const V square = solver.eigenvalue(which), removed = rule.removed(square);
                const auto kept = square > rule.threshold2;
                values[which] = {square, removed, kept ? (1 - p / 2) * removed / square : V{}};
            }
        });
        if (rank) solver.eigenvectors(n, vectors.data());
    }

    static V divided_difference(Value a, Value b) {
        const T nearest = std::cbrt(std::numeric_limits<T>::epsilon());
        const V gap = a.square - b.square;
        const auto near = lane_abs(gap) <= nearest * lane_abs(b.square);
        const auto alike = (a.removed < 1) == (b.removed < 1);
        return near & alike ? (a.slope + b.slope) / 2 : (b.removed - a.removed) / gap;
    }

    // Changes g in place, and returns the derivative in the threshold.
    double pull_back(Real threshold, Real p) {
        decompose(threshold, p);
        const Lines<C> by_vector{vectors.data(), n, 1}, by_entry{vectors.data(), 1, n};
        product<true>(x_scores, false, by_vector, x.columns(), rank, m, n);
        product<true>(g_scores, false, by_vector, g.columns(), rank, m, n);

        // The conjugates of R^H (G X^H + X G^H), and then that matrix times U.
        product<true>(w, false, g_scores.rows(), x.rows(), rank, n, m);
        product<true>(w, true, x_scores.rows(), g.rows(), rank, n, m);
        product<true>(mixing, false, w.rows(), by_vector, rank, n, n);
        V slope{};
        for (Index r = 0; r < rank; ++r) {
            slope -= values[r].slope * values[r].square * real_part(mixing(r, r));
            for (Index j = 0; j < n; ++j) {
                const T share = j < rank ? 0.5 : 1;  // R W and W^H R^H both hold the kept pairs
                mixing(r, j) = (share * divided_difference(values[r], values[j])) * mixing(r, j);
            }
            for (Index k = 0; k < m; ++k) g_scores(r, k) = (1 - values[r].removed) * g_scores(r, k);
        }
        product<true>(w, false, mixing.rows(), by_entry, rank, n, n);  // the conjugate of W

        product<true>(g_scores, true, w.rows(), x.columns(), rank, m, n);
        product<false>(g, false, by_entry, g_scores.columns(), n, m, rank);
        product<false>(g, true, w.columns(), x_scores.columns(), n, m, rank);
        return double(lane_sum(slope)) / threshold;
    }
};

}  // namespace

// `slopes` is zeroed, with one entry for each block.
EXPORT void blocks_gradient(Real* slopes, Real* gradient, const Real* series, Index frames,
                            TILING_PARAMETERS, Real threshold, Real p, Index precise) {
    const Matrices all = Matrices::blocks(frames, TILING);
    run_in_lanes<LaneGradient>(2, precise, slopes, gradient, series, all, threshold, p);
}

EXPORT void stack_gradient(Real* slopes, Real* gradient, const Real* stack, Index parts,
                           Index matrices, Index rows, Index columns, Real threshold, Real p,
                           Index precise) {
    const Matrices all{matrices, rows, columns};
    run_in_lanes<LaneGradient>(parts, precise, slopes, gradient, stack, all, threshold, p);
}
