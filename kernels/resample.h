// The warp that makes a registered series. It is apart from the cubic one, so that a GPU compiles it
// only when it is asked for.
#pragma once
#include "interpolation.h"

// As `warp_cubic`, with a windowed sinc.
KERNEL warp_sinc(const Real* series, const Real* field, Real* out, Index parts, Index ndim,
                 Index frames, Index depth, Index height, Index width, Index add) {
    warp_any<8>(series, field, out, parts, ndim, {frames, depth, height, width}, add);
}
