// The loops that the shared kernels run in on a CPU.
#pragma once
#include "cpu/packs.h"
#include "grid.h"

template <class Body>
inline void for_each_part(Index count, Body body) {
    const Index length = std::max<Index>(1, (count + PARTS - 1) / PARTS);
    for_each_task((count + length - 1) / length, [&](Index part) {
        body(part, part * length, std::min(count, (part + 1) * length));
    });
}

template <class Body>
inline void for_each(Index count, Body body) {
    for_each_part(count, [&](Index, Index begin, Index end) {
#pragma GCC ivdep
        for (Index i = begin; i < end; ++i) body(i);
    });
}

template <class Body>
inline void for_each_packed(Index count, Body body) {
    for_each_part((count + WIDTH - 1) / WIDTH, [&](Index, Index begin, Index end) {
        Index i = begin * WIDTH;
        for (end = std::min(count, end * WIDTH); i + WIDTH <= end; i += WIDTH) body(Pack{i});
        for (; i < end; ++i) body(i);
    });
}

template <class Body>
inline void for_each_in_rows(Index rows, Index columns, Body body) {
    for_each_part(rows, [&](Index, Index begin, Index end) {
        for (Index row = begin; row < end; ++row) {
            const auto in_row = body(row);
            for (Index column = 0; column < columns; ++column) in_row(column);
        }
    });
}

// Short runs are added in vectors, and their totals in double precision.
template <class Body>
inline void sum_over(Index count, Sums* sums, const Body body) {
    constexpr Index RUN = 256;
    for_each_part(count, [=](Index part, Index begin, Index end) {
        double first = 0, second = 0;
        for (Real firsts[RUN], seconds[RUN]; begin < end; begin += RUN) {
            const Index length = std::min(RUN, end - begin);
#pragma GCC ivdep
            for (Index i = 0; i < length; ++i) {
                const Sums terms = body(begin + i);
                firsts[i] = terms.first;
                seconds[i] = terms.second;
            }
            Real run_first = 0, run_second = 0;
#pragma omp simd reduction(+ : run_first, run_second)
            for (Index i = 0; i < length; ++i) run_first += firsts[i], run_second += seconds[i];
            first += run_first;
            second += run_second;
        }
        sums[part] = {Real(first), Real(second)};
    });
}

// The same, for a body that takes packs.
template <class Body>
inline void sum_over_packed(Index count, Sums* sums, const Body body) {
    constexpr Index RUN = 64 * WIDTH;
    for_each_part(count, [=](Index part, Index i, Index end) {
        double first = 0, second = 0;
        while (i + WIDTH <= end) {
            Lanes firsts{}, seconds{};
            for (const Index stop = std::min(end, i + RUN); i + WIDTH <= stop; i += WIDTH) {
                const auto terms = body(Pack{i});
                firsts += terms.first, seconds += terms.second;
            }
            first += lane_sum(firsts), second += lane_sum(seconds);
        }
        for (; i < end; ++i) {
            const Sums terms = body(i);
            first += terms.first, second += terms.second;
        }
        sums[part] = {Real(first), Real(second)};
    });
}

// The first sum is that of body(voxel, its neighbours). Only a row's two ends wrap around; between
// them the offsets are fixed, so voxels go in packs.
template <class Body>
inline void sum_over_voxels(Grid grid, Sums* sums, const Body body) {
    const Index rows = grid.frames * grid.depth * grid.height, last = grid.width - 1;
    const bool packed = last > WIDTH;
    for_each_part(rows, [=](Index part, Index begin, Index end) {
        double total = 0;
        for (Index row = begin; row < end; ++row) {
            const Index start = row * grid.width;
            Neighbours near = neighbours_at(grid, row, 0);
            for (Index x = 0; x <= last; x += packed ? last : 1) {
                near.x = steps_at(x, grid.width, 1, true);
                total += body(start + x, near);
            }
            if (!packed) continue;
            near.x = {-1, 1};
            Lanes terms{};
            Index x = 1;
            for (; x + WIDTH < last; x += WIDTH) terms += body(Pack{start + x}, near);
            const Pack tail{start + last - WIDTH, int(x + WIDTH - last)};
            total += lane_sum(terms + tail.merge(body(tail, near), Lanes{}));
        }
        sums[part] = {Real(total), 0};
    });
}

// The same, for a body that has nothing to sum.
template <class Body>
inline void for_each_voxel(Grid grid, const Body body) {
    Sums unused[PARTS];
    sum_over_voxels(grid, unused, [=](auto i, Neighbours near) {
        body(i, near);
        return std::conditional_t<std::is_same_v<decltype(i), Pack>, Lanes, Real>{};
    });
}
