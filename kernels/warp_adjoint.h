// The adjoint of warp_cubic. Each voxel gathers from those that the warp interpolated it into, so
// no atomic operation is needed.
#pragma once
#include "interpolation.h"

// Along one axis: the weight with which the voxel at `source`, moved by `shift`, reads `target`.
INLINE Real weight_read(int source, const Real* shift, int target, int size) {
    Taps<4> taps;
    find_taps(taps, shift, 1, source, 0, size);
    Real weight = 0;
    UNROLL
    for (int k = 0; k < 4; ++k) weight += within(taps.first[0] + k, size) == target ? taps.weight[k][0] : 0;
    return weight;
}

// `order` lists the series' voxels by the cell that they are moved into, and those of cell c start
// at starts[c]. A voxel is read from the cells that lie up to two before it, or one after.
KERNEL warp_cubic_adjoint(const Complex* series, const Real* field, const Index* order,
                          const Index* starts, Complex* out, Index ndim, Index frames, Index depth,
                          Index height, Index width) {
    const Index volume = depth * height * width;
    for_each_in_rows(frames * depth * height, width, [=](Index row) {
        const Division in_plane = divide(row, height), in_frame = divide(in_plane.quotient, depth);
        const Index frame = in_frame.quotient;
        const int z = int(in_frame.remainder), y = int(in_plane.remainder);
        return [=](Index column) {
            const int x = int(column), left = within(x - 2, width), right = within(x + 1, width);
            Complex sum{0, 0};
            ROLLED
            for (int plane = within(z - 2, depth); plane <= within(z + 1, depth); ++plane) {
                ROLLED
                for (int line = within(y - 2, height); line <= within(y + 1, height); ++line) {
                    const Index* cells = starts + ((frame * depth + plane) * height + line) * width;
                    ROLLED
                    for (Index entry = cells[left]; entry < cells[right + 1]; ++entry) {
                        const Index voxel = order[entry] - frame * volume;
                        const Division across = divide(voxel, width), down = divide(across.quotient, height);
                        const Real* shifts = field + ((frame + 1) * ndim - 1) * volume + voxel;
                        Real weight = weight_read(int(across.remainder), shifts, x, width);
                        weight *= weight_read(int(down.remainder), shifts - volume, y, height);
                        if (ndim == 3) weight *= weight_read(int(down.quotient), shifts - 2 * volume, z, depth);
                        sum = sum + weight * series[order[entry]];
                    }
                }
            }
            out[row * width + column] = sum;
        };
    });
}
