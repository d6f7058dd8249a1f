// Singular-value shrinkage of many small matrices, with one block of threads for each.
// A matrix X is taken with its shorter side as the rows, and its columns pass through shared memory
// a tile at a time: once to form X X^H, and once to be replaced by W W^H X.
//
// Options: REAL_ENTRIES; PRECISE, to work in double precision; and GRAM_IN_GLOBAL, for a Gram
// matrix that does not fit in shared memory.
#ifndef GRAM_IN_GLOBAL
#define RESIDENT_BLOCKS 3
#endif
#include "cuda/tuned/eigen.h"
#include "shrinkage.h"
#include "tiling.h"

#ifdef PRECISE
using Work = double;
#else
using Work = Real;
#endif

#ifdef REAL_ENTRIES
using Stored = Real;
using Entry = Work;
INLINE Entry widened(Stored a) { return Work(a); }
INLINE Stored rounded(Entry a) { return Real(a); }
#else
using Stored = Complex;
using Entry = ComplexOf<Work>;
INLINE Entry widened(Stored a) { return {Work(a.re), Work(a.im)}; }
INLINE Stored rounded(Entry a) { return {Real(a.re), Real(a.im)}; }
#endif

using Byte = unsigned char;

struct Shrinker {
    Tiling tiling;
    int frames, voxels;
    int order, length;  // rows, made even by padding; and columns
    int width, pitch;   // a tile's columns, a power of two; and the odd distance between them
    Index *row_offsets, *column_offsets;  // an entry lies at their sum; negative for padding
    Entry *tile, *scores;
    BlockEigensolver<Work, Entry> solver;
    Stored* series;
    Index block;

    // The layout of shared memory is also in `shared_bytes` of backend/cuda/shrinkage.py.
    INLINE Shrinker(Tiling tiling, int frames, int width, Byte* scratch)
        : tiling(tiling), frames(frames), voxels(tiling.block_voxels()), width(width) {
        const int rows = rows_are_frames() ? frames : voxels;
        order = rows + rows % 2, length = frames + voxels - rows, pitch = order + 1;
        row_offsets = reinterpret_cast<Index*>(shared_bytes);
        column_offsets = row_offsets + order;
        tile = reinterpret_cast<Entry*>(column_offsets + width);
        scores = tile + width * pitch;
        Entry* next = scores + width * pitch;
#ifdef GRAM_IN_GLOBAL
        solver.matrix = reinterpret_cast<Entry*>(scratch) + Index(blockIdx.x) * order * pitch;
#else
        solver.matrix = next, next += order * pitch;
#endif
        solver.order = order, solver.pitch = pitch;
        solver.remaining = reinterpret_cast<Work*>(next);
        solver.columns = reinterpret_cast<int*>(solver.remaining + order);
    }

    INLINE bool rows_are_frames() const { return frames <= voxels; }

    INLINE Index offset(int at, bool is_frame) const {
        if (is_frame) return at < frames ? at * tiling.frame_voxels() : -1;
        return at < voxels ? tiling.voxel(block, at) : -1;
    }

    // body(row, column, the entry in the series or null). Threads run along voxels, as memory does.
    template <class Body>
    INLINE void for_each_in_tile(Body body) const {
        for_each_in_block(order * width, [&](int i) {
            const Division place = divide(i, rows_are_frames() ? width : order);
            const int row = rows_are_frames() ? place.quotient : place.remainder;
            const int column = rows_are_frames() ? place.remainder : place.quotient;
            const Index down = row_offsets[row], across = column_offsets[column];
            body(row, column, down < 0 || across < 0 ? nullptr : series + down + across);
        });
    }

    INLINE void load_tile(int first, bool with_rows) const {
        __syncthreads();
        for_each_in_block(width + (with_rows ? order : 0), [&](int i) {
            const bool is_row = i >= width;
            (is_row ? row_offsets[i - width] : column_offsets[i]) =
                offset(is_row ? i - width : first + i, is_row == rows_are_frames());
        });
        __syncthreads();
        for_each_in_tile([&](int row, int column, const Stored* entry) {
            tile[column * pitch + row] = entry ? widened(*entry) : Entry{};
        });
        __syncthreads();
    }

    // A thread forms the four products of rows i and i + half with rows j and j + half. With j up
    // to half / 2 ahead of i, around a ring, each pair of rows comes up once.
    INLINE void add_tile_to_gram(bool is_first) const {
        const int half = order / 2;
        for_each_in_block(half * (half + 1) / 2, [&](int task) {
            const Division place = divide(task, half);
            const int i = place.remainder, ahead = i + place.quotient;
            const int j = ahead < half ? ahead : ahead - half;
            const auto at = [&](int a, int b) -> Entry& { return solver.matrix[b * pitch + a]; };
            Entry sums[4];
            UNROLL
            for (int k = 0; k < 4; ++k)
                sums[k] = is_first ? Entry{} : at(i + k / 2 * half, j + k % 2 * half);
            ROLLED
            for (const Entry* column = tile; column < tile + width * pitch; column += pitch) {
                UNROLL
                for (int k = 0; k < 4; ++k)
                    sums[k] = sums[k] + conj(column[j + k % 2 * half]) * column[i + k / 2 * half];
            }
            UNROLL
            for (int k = 0; k < 4; ++k) {
                at(j + k % 2 * half, i + k / 2 * half) = conj(sums[k]);
                at(i + k / 2 * half, j + k % 2 * half) = sums[k];
            }
        });
    }

    // Turns the solver's columns into W: unit vectors times the roots of their gains, leaving out
    // those with none. Returns the penalty.
    INLINE Real keep_large(Work trace, AnyShrinkage rule) {
        Work* penalties = solver.remaining;
        for_each_in_block(solver.rank, [&](int k) {
            Entry* vector = solver.column(k);
            Work length2 = 0;
            ROLLED
            for (int i = 0; i < order; ++i) length2 += abs2(vector[i]);
            const Real value2 = Real(length2 * trace), removed = rule.removed(value2);
            penalties[k] = removed < 1 ? Work(shrunk_penalty(rule, value2, removed)) : Work(0);
            const Work scale = removed < 1 ? sqrt(Work(1 - removed) / length2) : Work(0);
            ROLLED
            for (int i = 0; i < order; ++i) vector[i] = scale * vector[i];
            if (!(removed < 1)) solver.columns[k] = -1;
        });
        __syncthreads();
        Work penalty = 0 * trace;  // so that what is not a number shows in the cost
        int kept = 0;
        ROLLED
        for (int k = 0; k < solver.rank; ++k) penalty += penalties[k], kept += solver.columns[k] >= 0;
        __syncthreads();
        ROLLED
        for (int k = 0, next = 0; k < solver.rank && threadIdx.x == 0; ++k)
            if (solver.columns[k] >= 0) solver.columns[next++] = solver.columns[k];
        solver.rank = kept;
        return Real(penalty);
    }

    INLINE void replace_tile() const {
        for_each_in_block(solver.rank * width, [&](int task) {
            const Division place = divide(task, width);
            const Entry *vector = solver.column(place.quotient), *column = tile + place.remainder * pitch;
            Entry score{};
            ROLLED
            for (int i = 0; i < order; ++i) score = score + conj(vector[i]) * column[i];
            scores[place.remainder * pitch + place.quotient] = score;
        });
        __syncthreads();
        for_each_in_tile([&](int row, int column, Stored* entry) {
            Entry sum{};
            ROLLED
            for (int k = 0; k < solver.rank; ++k)
                sum = sum + solver.column(k)[row] * scores[column * pitch + k];
            if (entry) *entry = rounded(sum);
        });
    }

    // Shrinks in place, and returns the penalty of the result.
    INLINE Real shrink(AnyShrinkage rule) {
        Real penalty = 0;
        ROLLED
        for (int is_replacing = 0; is_replacing < 2; ++is_replacing) {
            if (is_replacing) {
                __syncthreads();
                penalty = keep_large(solver.decompose(Work(rule.threshold2)), rule);
            }
            ROLLED
            for (int first = 0; first < length; first += width) {
                const bool is_first = first == 0 && !is_replacing;
                load_tile(first, is_first);
                if (is_replacing) replace_tile();
                else add_tile_to_gram(is_first);
            }
        }
        return penalty;
    }
};

// `bands` holds `count` series, and each block of each is a frames-by-voxels matrix. The first
// series has a threshold of its own. `penalties` has an entry for each block of threads.
KERNEL shrink_tiled(Sums* penalties, Stored* bands, Byte* scratch, Index count, Index frames,
                    TILING_PARAMETERS, Index tile_width, Real first_threshold, Real threshold,
                    Real p) {
    const Tiling tiling = TILING;
    Shrinker shrinker(tiling, frames, tile_width, scratch);
    Real penalty = 0;
    ROLLED
    for (Index matrix = blockIdx.x; matrix < count * tiling.blocks(); matrix += gridDim.x) {
        const auto [band, block] = divide(matrix, tiling.blocks());
        const Real own = band == 0 ? first_threshold : threshold;
        shrinker.series = bands + band * frames * tiling.frame_voxels();
        shrinker.block = block;
        penalty += shrinker.shrink({own * own, p});
    }
    if (threadIdx.x == 0) penalties[blockIdx.x] = {penalty, 0};
}
