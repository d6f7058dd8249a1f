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

struct Neighbours {
    Steps t, z, y, x, second_t;

    INLINE Steps along(Index axis) const {
        return axis == 0 ? t : axis == 1 ? z : axis == 2 ? y : axis == 3 ? x : second_t;
    }
};

INLINE Steps steps_at(Index position, Index size, Index stride, bool wraps) {
    const Index across = wraps ? (size - 1) * stride : 0;
    return {position == 0 ? across : -stride, position == size - 1 ? -across : stride};
}

// `row` counts through frames, depth and height together.
INLINE Neighbours neighbours_at(Grid grid, Index row, Index x) {
    const Index plane = row / grid.height, area = grid.height * grid.width;
    const Index frame = plane / grid.depth, volume = grid.depth * area;
    return {steps_at(frame % grid.period, grid.period, volume, grid.periodic_time),
            steps_at(plane % grid.depth, grid.depth, area, true),
            steps_at(row % grid.height, grid.height, grid.width, true),
            steps_at(x, grid.width, 1, true),
            steps_at(frame / grid.period, grid.frames / grid.period, grid.period * volume, false)};
}
