// The kernels of sparse_term.h, and two that do the same in the order that suits a CPU's caches.
#include "cpu/loops.h"

#include "sparse_term.h"

namespace {

constexpr Index ROWS = 32;      // of a task that pools
constexpr Index COLUMNS = 512;  // of a task that keeps: five frames of them stay in the nearest cache

}  // namespace

// `pool_removed`, for planes of at least two rows and columns. Each row is summed once.
KERNEL pool_in_planes(const Real* whole, const Real* x, Real* pooled, Index frames, Index height,
                      Index width) {
    const Index bands = (height + ROWS - 1) / ROWS, length = 2 * width;
    std::vector<Real> memory(2 * length);
    for_each_task(frames * bands, [&](Index task) {
        const Index frame = task / bands, top = task % bands * ROWS;
        Real *__restrict one_row = memory.data(), *__restrict two_rows = one_row + length;
        for (Index y = top - 1; y <= std::min(height, top + ROWS); ++y) {
            const Index start = (frame * height + (y + height) % height) * length;
            const auto removed = [=](Index i) { return whole[start + i] - x[start + i]; };
            Real* __restrict out = pooled + (frame * height + std::max(top, y - 1)) * length;
            const auto add = [=](Index i, Real across) {  // until y passes `top`, a later y writes over it
                out[i] = two_rows[i] + across;
                two_rows[i] = one_row[i] + across;
                one_row[i] = across;
            };
            for (Index i = 0; i < 2; ++i) add(i, removed(i + length - 2) + removed(i) + removed(i + 2));
#pragma GCC ivdep
            for (Index i = 2; i < length - 2; ++i) add(i, removed(i - 2) + removed(i) + removed(i + 2));
            for (Index i = length - 2; i < length; ++i)
                add(i, removed(i - 2) + removed(i) + removed(i + 2 - length));
        }
    });
}

// `keep_sparse`, with a run of columns going through the frames together.
KERNEL keep_by_frames(Complex* x, Complex* sparse, const Complex* pooled, const Complex* levels,
                      Complex* powers, Index frames, Index count, Real scale, Real least_limit,
                      Real outlier_share) {
    const Limits limits{levels, scale, least_limit};
    for_each_task((count + COLUMNS - 1) / COLUMNS, [=](Index task) {
        const Index first = task * COLUMNS, last = std::min(count, first + COLUMNS);
        std::fill(powers + first, powers + last, Complex{});
        for (Index frame = 0; frame < frames; ++frame) {
            const Index from = std::max<Index>(0, frame - 2), to = std::min(frames, frame + 3);
            const auto keep = [=](auto column) {
                auto sums = load(powers, column), over_five = load(pooled, column + from * count);
                for (Index other = from + 1; other < to; ++other)
                    over_five = over_five + load(pooled, column + other * count);
                const auto i = column + frame * count;
                keep_at(x, sparse, i, load(pooled, i), over_five, limits.at(column), outlier_share, sums);
                store(powers, column, sums);
            };
            Index column = first;
            for (; column + WIDTH <= last; column += WIDTH) {
                const Pack next{column + (frame + 1) * count};
                prefetch(x, next), prefetch(sparse, next), prefetch(pooled, next + 2 * count);
                keep(Pack{column});
            }
            for (; column < last; ++column) keep(column);
        }
    });
}
