// The large eigenpairs of small Hermitian matrices, one matrix in each SIMD lane.
// Householder reflections make a matrix tridiagonal, and QL sweeps split off eigenvalues until the
// rest are provably below a cutoff. Only the eigenvectors that are asked for are ever formed.
#pragma once
#include <limits>
#include <type_traits>

#include "cpu/lanes.h"

// An entry has PARTS_OF_ENTRY numbers: 1 if it is real, 2 if it is complex.
template <class T, int PARTS_OF_ENTRY>
class LaneEigensolver {
  public:
    using V = Vector<T>;
    using C = std::conditional_t<PARTS_OF_ENTRY == 1, V, ComplexOf<V>>;

    explicit LaneEigensolver(Index size)
        : n(size), stride((size + 1) | 1), matrix(stride * stride), diagonal(n), coupling(n),
          values(n), sources(n), basis(AT_ONCE * n), phase(n), work(n) {}

    // Fill in the upper triangle before `decompose`. One spare row and column may be written too.
    C& at(Index row, Index column) { return matrix[row * stride + column]; }

    // In each lane the eigenvalues above `cutoff` come first. Returns the most that a lane has.
    // Those past that count are found only if `whole`.
    Index decompose(T cutoff, bool whole) {
        V trace{};
        for (Index i = 0; i < n; ++i) trace += real_part(at(i, i));
        scale = trace > TINY ? trace : V{} + 1;
        const V inverse = 1 / scale;
        for (Index i = 0; i < n; ++i)
            for (Index j = i; j < n; ++j) at(i, j) = inverse * at(i, j);
        tridiagonalise();
        return put_first_above(cutoff, split_off_above((whole ? -1 : cutoff) * inverse));
    }

    V eigenvalue(Index which) const { return values[which]; }

    // The rows of `vectors` (count by n) become the first eigenvectors.
    void eigenvectors(Index count, C* vectors) {
        Index done = 0;
        for (; done + AT_ONCE <= count; done += AT_ONCE) form_vectors<AT_ONCE>(done, vectors + done * n);
        for (; done < count; ++done) form_vectors<1>(done, vectors + done * n);
    }

  private:
    static constexpr T EPSILON = std::numeric_limits<T>::epsilon();
    static constexpr T TINY = std::numeric_limits<T>::min() / EPSILON;
    static constexpr int MOST_SWEEPS = 40;  // for one eigenvalue; two or three are usual
    static constexpr int AT_ONCE = 4;  // eigenvectors, which share each rotation and reflection read

    struct Rotation {
        V cosine, sine;
    };

    const Index n, stride;
    std::vector<C> matrix;
    std::vector<V> diagonal, coupling;
    std::vector<V> values, sources;  // the eigenvalues in their order, and their places on the diagonal
    std::vector<V> basis;  // (n, some): eigenvectors of the tridiagonal matrix
    std::vector<C> phase, work;
    std::vector<Rotation> rotations;
    std::vector<Index> sweep_tops;
    V scale;

    // Step k stores u in row k, right of the diagonal; the reflection is I - u u^H.
    // `phase` is the diagonal unitary that makes the couplings real.
    void tridiagonalise() {
        const C one = C{V{} + 1};
        phase[0] = one;
        for (Index k = 0; k + 1 < n; ++k) {
            C* u = &at(k, 0);
            V length2{};
            for (Index j = k + 1; j < n; ++j) length2 += abs2(u[j]);
            const V head2 = abs2(u[k + 1]), head = sqrt(head2), length = sqrt(length2);
            const C direction = (head2 > TINY ? 1 / head : V{}) * u[k + 1] +
                                (head2 > TINY ? V{} : V{} + 1) * one;
            const V norm = length2 > TINY / EPSILON ? 1 / sqrt(length2 + length * head) : V{};
            u[k + 1] = u[k + 1] + length * direction;
            for (Index j = k + 1; j < n; ++j) u[j] = norm * conj(u[j]);
            diagonal[k] = real_part(u[k]);
            coupling[k] = -length;
            phase[k + 1] = phase[k] * conj(direction);
            reflect_trailing_block(k + 1, u);
        }
        diagonal[n - 1] = real_part(at(n - 1, n - 1));
        coupling[n - 1] = V{};
    }

    // B -= u w^H + w u^H, with w = B u - (u^H B u / 2) u.
    void reflect_trailing_block(Index first, const C* __restrict u) {
        C* __restrict w = work.data();
        std::fill(w + first, w + n, C{});
        V energy{};
        for (Index i = first; i < n; ++i) {
            const C* __restrict row = &at(i, 0);
            const C ui = u[i];
            C sum = w[i] + real_part(row[i]) * ui, crossed{};
            for (Index j = i + 1; j < n; ++j) {
                add_split_product(sum, crossed, row[j], u[j]);
                add_conj_product(w[j], row[j], ui);
            }
            w[i] = sum + crossed;
            energy += dot(ui, w[i]);
        }
        for (Index i = first; i < n; ++i) w[i] = w[i] - (energy / 2) * u[i];
        for (Index i = first; i < n; ++i) {
            C* __restrict row = &at(i, 0);
            const C ui = C{} - u[i], wi = C{} - w[i];
            for (Index j = i; j < n; ++j) {
                add_conj_product(row[j], w[j], ui);
                add_conj_product(row[j], u[j], wi);
            }
        }
    }

    // `some` eigenvectors, from number `first` on.
    template <int some>
    void form_vectors(Index first, C* vectors) {
        for (Index i = 0; i < n; ++i)
            for (int r = 0; r < some; ++r)
                basis[i * some + r] = sources[first + r] == T(i) ? V{} + 1 : V{};
        undo_rotations<some>();
        for (int r = 0; r < some; ++r)
            for (Index i = 0; i < n; ++i) vectors[r * n + i] = basis[i * some + r] * phase[i];
        for (Index k = n - 2; k >= 0; --k) reflect<some>(k, vectors);
    }

    template <int some>
    void reflect(Index k, C* __restrict vectors) {
        const C* __restrict u = &at(k, 0);
        C along[some] = {};
        for (Index j = k + 1; j < n; ++j)
            for (int r = 0; r < some; ++r) add_conj_product(along[r], u[j], vectors[r * n + j]);
        for (int r = 0; r < some; ++r) along[r] = C{} - along[r];
        for (Index j = k + 1; j < n; ++j)
            for (int r = 0; r < some; ++r) add_product(vectors[r * n + j], u[j], along[r]);
    }

    // Sylvester's test: the block from `top` down is below `cutoff` if all these pivots are positive.
    bool all_below(Index top, V cutoff) const {
        V pivot = cutoff - diagonal[top];
        for (Index i = top + 1; i < n && !any_lane(pivot <= 0); ++i)
            pivot = cutoff - diagonal[i] - coupling[i - 1] * coupling[i - 1] / pivot;
        return !any_lane(pivot <= 0);
    }

    Index split_off_above(V cutoff) {
        rotations.clear();
        sweep_tops.clear();
        for (Index top = 0; top < n; ++top) {
            if (all_below(top, cutoff)) return top;
            for (int count = 0; count < MOST_SWEEPS; ++count) {
                const V negligible = EPSILON * (lane_abs(diagonal[top]) + EPSILON);
                coupling[top] = lane_abs(coupling[top]) > negligible ? coupling[top] : V{};
                if (!any_lane(coupling[top] != 0)) break;
                sweep(top);
            }
        }
        return n;
    }

    // Sweeps leave them in no order, and every vector that one lane keeps is work for all lanes.
    Index put_first_above(T cutoff, Index found) {
        Index most = 0;
        for (int lane = 0; lane < LANES<T>; ++lane) {
            Index above = 0, below = found;
            for (Index i = 0; i < found; ++i) {
                const T value = scale[lane] * diagonal[i][lane];
                const Index place = value <= cutoff ? --below : above++;
                values[place][lane] = value;
                sources[place][lane] = i;
            }
            most = std::max(most, above);
        }
        return most;
    }

    // One QL step. The shift is explicit, so it gets past a zero coupling in any one lane.
    void sweep(Index top) {
        V *d = diagonal.data(), *e = coupling.data();
        const V gap = (d[top + 1] - d[top]) / 2, root = sqrt(gap * gap + e[top] * e[top]);
        const V far = gap < 0 ? gap - root : gap + root;
        const V shift = e[top] != 0 ? d[top] - e[top] * e[top] / far : V{};
        V pivot = d[n - 1] - shift, cosine = V{} + 1, sine{};
        for (Index i = n - 2; i >= top; --i) {
            const V beside = cosine * e[i], carried = cosine * pivot, shifted = d[i] - shift;
            const V radius2 = pivot * pivot + e[i] * e[i], radius = sqrt(radius2);
            const V inverse = 1 / radius;
            e[i + 1] = sine * radius;
            sine = radius2 > TINY ? e[i] * inverse : V{};
            cosine = radius2 > TINY ? pivot * inverse : V{} + 1;
            pivot = cosine * shifted - sine * beside;
            d[i + 1] = carried + sine * (cosine * beside + sine * shifted) + shift;
            rotations.push_back({cosine, sine});
        }
        e[top] = sine * pivot;
        d[top] = cosine * pivot + shift;
        sweep_tops.push_back(top);
    }

    // A rotation's lower row is the next one's upper, so it stays in registers.
    template <int some>
    void undo_rotations() {
        const Rotation* rotation = rotations.data() + rotations.size();
        for (auto top = sweep_tops.rbegin(); top != sweep_tops.rend(); ++top) {
            V *row = &basis[*top * some], upper[some];
            for (int r = 0; r < some; ++r) upper[r] = row[r];
            for (Index i = *top; i + 1 < n; ++i, row += some) {
                const auto [cosine, sine] = *--rotation;
                for (int r = 0; r < some; ++r) {
                    const V lower = row[some + r];
                    row[r] = cosine * upper[r] + sine * lower;
                    upper[r] = cosine * lower - sine * upper[r];
                }
            }
            for (int r = 0; r < some; ++r) row[r] = upper[r];
        }
    }
};
