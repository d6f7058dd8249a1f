// Lets a host compiler build the CUDA source, and runs a __global__ function over a launch grid.
#include <cmath>
#include <string>
#include <type_traits>
#include <utility>
using std::atan, std::exp, std::expm1, std::log, std::log1p, std::pow, std::sqrt;

#define __device__
#define __global__
#define __forceinline__ inline
struct Dimension {
    unsigned x;
};
static Dimension gridDim, blockDim, blockIdx, threadIdx;

// Threads run last to first, so that a kernel that leans on their order gives a wrong answer.
template <class... Parameters, std::size_t... n>
void run_grid(void (*kernel)(Parameters...), void** values, std::index_sequence<n...>) {
    for (blockIdx.x = gridDim.x; blockIdx.x--;)
        for (threadIdx.x = blockDim.x; threadIdx.x--;) kernel(*static_cast<Parameters*>(values[n])...);
}

template <class... Parameters>
void launch(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void** values) {
    gridDim.x = blocks, blockDim.x = threads;
    run_grid(kernel, values, std::index_sequence_for<Parameters...>());
}

#define LAUNCHER(kernel)                                                                   \
    extern "C" void launch_##kernel(unsigned blocks, unsigned threads, void** values) {    \
        launch(kernel, blocks, threads, values);                                           \
    }
