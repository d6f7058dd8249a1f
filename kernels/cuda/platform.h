// What the shared sources ask of a GPU's compiler.
#pragma once

#define INLINE __device__ __forceinline__
#define KERNEL extern "C" __global__ void
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")  // for loops that unrolling would only make slower to compile
#define ALIGNED_COMPLEX true
#define VECTORISED false

#include "numbers.h"
