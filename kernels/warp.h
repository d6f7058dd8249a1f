// The warp of a motion-compensated iteration, and of the estimate of flow.
#pragma once
#include "interpolation.h"

// out (+)= series(r + field(r)). `field` is (frames, ndim, *grid), and a voxel is `parts` reals.
KERNEL warp_cubic(const Real* series, const Real* field, Real* out, Index parts, Index ndim,
                  Index frames, Index depth, Index height, Index width, Index add) {
    warp_any<4>(series, field, out, parts, ndim, {frames, depth, height, width}, add);
}
