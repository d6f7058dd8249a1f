// The kernels of patches.h that a CPU's loops do not suit. Here neighbouring threads read
// neighbouring pixels, and a search is shared among a warp or a block.
#include "cuda/loops.h"

#include "tracking.h"

// A candidate. Of two equally good ones, the earlier wins.
struct Choice {
    Real cost;
    int which;  // negative for none

    INLINE bool beats(Choice other) const {
        if (which < 0 || other.which < 0) return which >= 0;
        return cost < other.cost || (!(other.cost < cost) && which < other.which);
    }
};

INLINE Choice best_in_warp(Choice own) {
    UNROLL
    for (int apart = WARP / 2; apart > 0; apart /= 2) {
        const Choice other{__shfl_xor_sync(WHOLE_WARP, own.cost, apart),
                           __shfl_xor_sync(WHOLE_WARP, own.which, apart)};
        if (other.beats(own)) own = other;
    }
    return own;
}

// `patch_distances` and `nearest_patches`, with a block for each group. A thread keeps the nearest
// of its own candidates, and looks through them again only when that one has been taken.
// `distances` is (blocks, rows * columns) of scratch, and shared memory a Choice for each warp.
KERNEL search_patches(Real* distances, const Real* image, const Index* references,
                      const Index* windows, Index* origins, Index groups, Index rows, Index columns,
                      Index parts, Index width, Index side, Index members) {
    Choice* of_warp = reinterpret_cast<Choice*>(shared_bytes);
    const int candidates = rows * columns;
    const Real taken = -2;
    distances += Index(blockIdx.x) * candidates;
    ROLLED
    for (Index g = blockIdx.x; g < groups; g += gridDim.x) {
        const auto origin_of = [&](int which) {
            const Division place = divide(which, columns);
            return windows[g] + place.quotient * width + place.remainder;
        };
        for_each_in_block(candidates, [&](int which) {
            const Real *own = image + references[g] * parts, *other = image + origin_of(which) * parts;
            Real sum = 0;
            ROLLED
            for (Index line = 0; line < side * width * parts; line += width * parts)
                for (Index i = line; i < line + side * parts; ++i)
                    sum += (other[i] - own[i]) * (other[i] - own[i]);
            distances[which] = own == other ? Real(-1) : sum;
        });
        Choice nearest{0, -1};
        bool is_stale = true;
        ROLLED
        for (int member = 0; member < members; ++member) {
            if (is_stale) {
                nearest.which = -1;
                for_each_in_block(candidates, [&](int which) {
                    const Choice own{distances[which], which};
                    if (own.cost != taken && own.beats(nearest)) nearest = own;
                });
            }
            Choice best = best_in_warp(nearest);
            if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = best;
            __syncthreads();
            best = of_warp[0];
            ROLLED
            for (unsigned warp = 1; warp < blockDim.x / WARP; ++warp)
                if (of_warp[warp].beats(best)) best = of_warp[warp];
            is_stale = best.which == nearest.which;
            if (is_stale) distances[best.which] = taken, origins[g * members + member] = origin_of(best.which);
            __syncthreads();
        }
    }
}

// `gather_patches`, with a thread for each number of a group's mean patch.
KERNEL gather_groups(const Real* image, const Index* origins, Real* stack, Real* means,
                     Index groups, Index members, Index parts, Index width, Index side) {
    const Index line = side * parts, size = side * line;
    for_each_in_rows(groups, size, [=](Index g) {
        return [=](Index within) {
            const Division place = divide(within, line);
            const Real* pixels = image + place.quotient * width * parts + place.remainder;
            Real mean = 0;
            for (Index m = g * members; m < (g + 1) * members; ++m) mean += pixels[origins[m] * parts];
            mean /= Real(members);
            for (Index m = g * members; m < (g + 1) * members; ++m)
                stack[m * size + within] = pixels[origins[m] * parts] - mean;
            means[g * size + within] = mean;
        };
    });
}

// `track_patches`, with a block of one warp for each group and direction in time, and a thread for
// each shift. Shared memory holds the look: side^2 numbers.
KERNEL follow_patches(const Real* guide, const Index* references, Index* origins, Index frames,
                      Index first, Index height, Index width, Index side, Index reach, Real faint,
                      Real inertia, Real uptake) {
    Real* look = reinterpret_cast<Real*>(shared_bytes);
    const Index g = blockIdx.x / 2, step = blockIdx.x % 2 ? -1 : 1;
    const Division corner = divide(references[g], width);
    const auto pixel = [=](Index origin, int i) {
        const Division place = divide(i, side);
        return guide[origin + place.quotient * width + place.remainder];
    };
    for_each_in_block(side * side, [&](int i) { look[i] = 0; });
    Real look2 = 0;
    ROLLED
    for (Index t = first; t >= 0 && t < frames; t += step) {
        const Index span = t == first ? 0 : reach, across = 2 * span + 1;
        const Index nearest = (t * height + corner.quotient - span) * width + corner.remainder - span;
        Choice own{0, -1};
        Real gain = 0;
        __syncthreads();
        for_each_in_block(across * across, [&](int which) {
            const auto [down, right] = divide(which, across);
            const Index y = corner.quotient + down - span, x = corner.remainder + right - span;
            if (y < 0 || x < 0 || y + side > height || x + side > width) return;
            const Real* patch = guide + nearest + down * width + right;
            Real own2 = 0, overlap = 0;
            ROLLED
            for (Index row = 0; row < side; ++row)
                for (Index i = 0; i < side; ++i) {
                    const Real value = patch[row * width + i];
                    own2 += value * value, overlap += value * look[row * side + i];
                }
            const Match match = patch_match(own2, overlap, look2, down - span, right - span, faint, inertia);
            if (Choice{match.cost, which}.beats(own)) own = {match.cost, which}, gain = match.gain;
        });
        const int best = __shfl_sync(WHOLE_WARP, best_in_warp(own).which, 0);
        gain = __shfl_sync(WHOLE_WARP, gain, best % WARP);
        const Division shift = divide(best, across);
        const Index origin = nearest + shift.quotient * width + shift.remainder;
        if (threadIdx.x == 0 && (t != first || step > 0)) origins[g * frames + t] = origin;
        __syncthreads();
        Real part2 = 0;
        for_each_in_block(side * side, [&](int i) {
            look[i] += (t == first ? Real(1) : uptake) * (gain * pixel(origin, i) - look[i]);
            part2 += look[i] * look[i];
        });
        look2 = lane_sum<WARP>(part2);
    }
}
