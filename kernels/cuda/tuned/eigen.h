// The eigenpairs of one positive semidefinite matrix G, found by one block of threads, in place.
//
// Cholesky's method with pivoting gives G = L L^H, with as many columns as G has rank. Jacobi's
// rotations then make the columns of L orthogonal (Veselic and Hari, 1989), which leaves each an
// eigenvector times the root of its eigenvalue. No second matrix is needed for the vectors.
#pragma once
#include "cuda/block.h"

INLINE float conj(float a) { return a; }
INLINE double conj(double a) { return a; }
INLINE float abs2(float a) { return a * a; }
INLINE double abs2(double a) { return a * a; }
INLINE float real_part(float a) { return a; }
INLINE double real_part(double a) { return a; }

template <class T>
INLINE T real_part(ComplexOf<T> a) {
    return a.re;
}

template <int lanes, class T>
INLINE ComplexOf<T> lane_sum(ComplexOf<T> a) {
    return {lane_sum<lanes>(a.re), lane_sum<lanes>(a.im)};
}

// An Entry is a Work, or a complex number of two.
template <class Work, class Entry>
struct BlockEigensolver {
    static constexpr int LANES = 4;  // threads to a pair of columns
    static constexpr int MOST_SWEEPS = 30;  // five to eight are usual

    Entry* matrix;  // column by column
    int order, pitch;
    Work* remaining;  // `order` of them: the diagonal of what Cholesky's method has left
    int* columns;     // `order` of them: the first `rank` say where the columns of L are
    int rank;

    static INLINE Work epsilon() { return Work(sizeof(Work) == 4 ? 0x1p-23f : 0x1p-52f); }
    INLINE Entry* column(int which) const { return matrix + columns[which] * pitch; }

    // Returns the trace, which the matrix has been divided by. If that is at most `negligible`, the
    // rank is 0. All threads must have finished with the matrix, and on return they have again.
    INLINE Work decompose(Work negligible) {
        Work trace = 0;
        ROLLED
        for (int i = 0; i < order; ++i) trace += real_part(matrix[i * pitch + i]);
        rank = 0;
        if (!(trace > negligible)) return trace;
        __syncthreads();
        const Work inverse = 1 / trace;
        for_each_in_block(order, [&](int i) {
            ROLLED
            for (int j = 0; j < order; ++j) matrix[j * pitch + i] = inverse * matrix[j * pitch + i];
            remaining[i] = real_part(matrix[i * pitch + i]);
        });
        __syncthreads();
        factor();
        ROLLED
        for (int sweep = 0; sweep < MOST_SWEEPS && __syncthreads_or(rotate_all_pairs()); ++sweep) {}
        return trace;
    }

  private:
    // Each column of L replaces the column of G that was its pivot, so nothing is swapped.
    INLINE void factor() {
        const Work eliminated = -1, rounding = epsilon() / Work(order);
        ROLLED
        for (; rank < order; ++rank) {
            int pivot = 0;
            Work largest = 0;
            ROLLED
            for (int i = 0; i < order; ++i)
                if (remaining[i] > largest) largest = remaining[i], pivot = i;
            if (!(largest > rounding)) return;
            __syncthreads();
            const Work scale = 1 / sqrt(largest);
            for_each_in_block(order, [&](int i) {
                Entry value = matrix[pivot * pitch + i];
                ROLLED
                for (int k = 0; k < rank; ++k) value = value - conj(column(k)[pivot]) * column(k)[i];
                value = (remaining[i] == eliminated ? Work(0) : scale) * value;
                matrix[pivot * pitch + i] = value;
                remaining[i] = i == pivot ? eliminated : remaining[i] - abs2(value);
            });
            if (threadIdx.x == 0) columns[rank] = pivot;
            __syncthreads();
        }
    }

    // A round-robin tournament, so that the pairs of a round share no column. Returns whether this
    // thread turned any.
    INLINE bool rotate_all_pairs() const {
        const int pairs = (rank + 1) / 2, last = 2 * pairs - 1, teams = blockDim.x / LANES;
        bool turned = false;
        ROLLED
        for (int round = 0; round < last; ++round) {
            ROLLED
            for (int first = 0; first < pairs; first += teams) {
                const int pair = first + threadIdx.x / LANES;
                if (pair - int(threadIdx.x % WARP) / LANES >= pairs) break;  // the whole warp is idle
                const int ahead = round + pair, behind = round - pair;
                const int p = ahead < last ? ahead : ahead - last;
                const int q = pair == 0 ? last : behind < 0 ? behind + last : behind;
                const bool plays = pair < pairs && q < rank;
                turned |= rotate(column(plays ? p : 0), column(plays ? q : 0), plays ? order : 0);
            }
            __syncthreads();
        }
        return turned;
    }

    // Makes two columns orthogonal. A team with no rows still takes part in the warp's shuffles.
    INLINE bool rotate(Entry* p, Entry* q, int rows) const {
        const int lane = threadIdx.x % LANES;
        Work p2 = 0, q2 = 0;
        Entry overlap{};
        ROLLED
        for (int i = lane; i < rows; i += LANES)
            p2 += abs2(p[i]), q2 += abs2(q[i]), overlap = overlap + conj(p[i]) * q[i];
        p2 = lane_sum<LANES>(p2), q2 = lane_sum<LANES>(q2), overlap = lane_sum<LANES>(overlap);
        const Work overlap2 = abs2(overlap), cosine2_of_rounding = Work(4 * order) * abs2(epsilon());
        if (!(overlap2 > cosine2_of_rounding * p2 * q2)) return false;
        const Work gap = (q2 - p2) / 2, root = sqrt(gap * gap + overlap2);
        const Work slope = 1 / (gap < 0 ? gap - root : gap + root);
        const Work cosine = 1 / sqrt(1 + slope * (slope * overlap2));
        const Entry sine = (cosine * slope) * overlap;
        ROLLED
        for (int i = lane; i < rows; i += LANES) {
            const Entry a = p[i], b = q[i];
            p[i] = cosine * a - conj(sine) * b;
            q[i] = sine * a + cosine * b;
        }
        return true;
    }
};
