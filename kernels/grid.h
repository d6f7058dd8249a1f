// The (frames, depth, height, width) lattice of an image series. A 2-D series has depth 1.
#pragma once
#include "numbers.h"

struct Grid {
    Index frames, depth, height, width;
    bool periodic_time;
    Index period;  // frames along the first time axis. If there are more, they make a second
};

// Offsets from a voxel to its two neighbours along one axis. Space wraps around, as it does under
// the Fourier transform. At an open end of time the offset is 0, so the difference there vanishes.
struct Steps {
    Index back, ahead;
};

constexpr int AXES = 5;  // t, z, y, x and the second t

INLINE bool is_time(int axis) { return axis == 0 || axis == AXES - 1; }

struct Neighbours {
    Steps t, z, y, x, second_t;

    INLINE Steps along(Index axis) const {
        return axis == 0 ? t : axis == 1 ? z : axis == 2 ? y : axis == 3 ? x : second_t;
    }

    // The offsets ahead of the voxel that is one step back along `axis`.
    INLINE Neighbours seen_from_behind(int axis) const {
        const auto steps = [=](int own, Steps s) { return Steps{0, own == axis ? -s.back : s.ahead}; };
        return {steps(0, t), steps(1, z), steps(2, y), steps(3, x), steps(4, second_t)};
    }
};

INLINE Steps steps_at(Index position, Index size, Index stride, bool wraps) {
    const Index across = wraps ? (size - 1) * stride : 0;
    return {position == 0 ? across : -stride, position == size - 1 ? -across : stride};
}

// `row` counts through frames, depth and height together.
INLINE Neighbours neighbours_at(Grid grid, Index row, Index x) {
    const auto [plane, y] = divide(row, grid.height);
    const auto [frame, z] = divide(plane, grid.depth);
    const auto [second_t, t] = divide(frame, grid.period);
    const Index area = grid.height * grid.width, volume = grid.depth * area;
    const Index cycles = divide(grid.frames, grid.period).quotient;
    return {steps_at(t, grid.period, volume, grid.periodic_time),
            steps_at(z, grid.depth, area, true), steps_at(y, grid.height, grid.width, true),
            steps_at(x, grid.width, 1, true),
            steps_at(second_t, cycles, grid.period * volume, false)};
}
