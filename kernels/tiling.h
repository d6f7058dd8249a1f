// Blocks that tile the image once, shifted and wrapped around its edges.
#pragma once
#include "numbers.h"

struct TiledAxis {
    Index size, block, shift;

    INLINE Index blocks() const { return (size + block - 1) / block; }

    // The coordinate of point `within` of block `which`; -1 in the padding of the last block.
    INLINE Index coordinate(Index which, Index within) const {
        const Index unshifted = which * block + within, shifted = unshifted + shift;
        return unshifted >= size ? -1 : shifted >= size ? shifted - size : shifted;
    }
};

struct Tiling {
    TiledAxis z, y, x;

    INLINE Index blocks() const { return z.blocks() * y.blocks() * x.blocks(); }
    INLINE Index block_voxels() const { return z.block * y.block * x.block; }
    INLINE Index frame_voxels() const { return z.size * y.size * x.size; }

    // Where voxel `within` of block `which` lies in a frame; -1 for padding.
    INLINE Index voxel(Index which, Index within) const {
        const Index block_row = which / x.blocks(), row = within / x.block;
        const Index at_z = z.coordinate(block_row / y.blocks(), row / y.block);
        const Index at_y = y.coordinate(block_row % y.blocks(), row % y.block);
        const Index at_x = x.coordinate(which % x.blocks(), within % x.block);
        return at_z < 0 || at_y < 0 || at_x < 0 ? -1 : (at_z * y.size + at_y) * x.size + at_x;
    }
};

#define TILING_PARAMETERS                                                                      \
    Index depth, Index height, Index width, Index block_z, Index block_y, Index block_x,       \
        Index shift_z, Index shift_y, Index shift_x
#define TILING Tiling{{depth, block_z, shift_z}, {height, block_y, shift_y}, {width, block_x, shift_x}}
