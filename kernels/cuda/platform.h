// What the shared sources ask of a GPU's compiler.
#pragma once

#define INLINE __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")  // for loops that unrolling would only make slower to compile
#define SIDE_BY_SIDE UNROLL
#define ALIGNED_COMPLEX true
#define VECTORISED false

// A unit may ask for few enough registers that so many full blocks share a multiprocessor. In double
// precision that would spill.
#if defined(RESIDENT_BLOCKS) && !defined(DOUBLE_PRECISION) && !defined(PRECISE)
#define KERNEL extern "C" __global__ void __launch_bounds__(256, RESIDENT_BLOCKS)
#else
#define KERNEL extern "C" __global__ void
#endif

#include "numbers.h"
