// What the threads of one block do together. A block is a whole number of warps, and all of its
// threads must make each of these calls.
#pragma once
#include "cuda/platform.h"

#define WARP 32
#define WHOLE_WARP 0xffffffffu

// Its size is given at launch.
extern __shared__ __align__(16) unsigned char shared_bytes[];

// body(i) for i below `count`, shared out among the block's threads.
template <class Body>
INLINE void for_each_in_block(int count, Body body) {
    ROLLED
    for (int i = threadIdx.x; i < count; i += blockDim.x) body(i);
}

// The sum over each run of `lanes` threads. All of them get it, to the same last bit.
template <int lanes, class T>
INLINE T lane_sum(T value) {
    UNROLL
    for (int apart = lanes / 2; apart > 0; apart /= 2)
        value += __shfl_xor_sync(WHOLE_WARP, value, apart);
    return value;
}

// The sum over the block, in a fixed order. It takes one T of shared memory for each warp.
template <class T>
INLINE T block_sum(T value) {
    T* of_warp = reinterpret_cast<T*>(shared_bytes);
    value = lane_sum<WARP>(value);
    if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;
    __syncthreads();
    T total = 0;
    ROLLED
    for (unsigned warp = 0; warp < blockDim.x / WARP; ++warp) total += of_warp[warp];
    __syncthreads();
    return total;
}
