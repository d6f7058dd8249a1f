// Lets a host compiler build the CUDA source, and runs a __global__ function over a launch grid.
//
// Each thread of a block is a fibre with a stack of its own. It runs until it comes to a barrier or
// a shuffle, and goes on only when the others have come there too. Shared memory starts as NaNs.
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <utility>
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

#define __device__
#define __global__
#define __shared__
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __forceinline__ inline
#define UNWATCHED __attribute__((no_sanitize("address", "thread")))
#define OPAQUE __attribute__((noinline, noipa))  // any variable may change during a jump

struct Dimension {
    unsigned x;
};
static Dimension gridDim, blockDim, blockIdx, threadIdx;

constexpr unsigned MOST_SHARED_BYTES = 232448;
__align__(16) unsigned char shared_bytes[MOST_SHARED_BYTES];

namespace emulator {

enum Order { forwards, backwards, shuffled };
enum State { ready, at_barrier, at_shuffle, finished };

struct Fibre {
    void* resume[5];
    State state;
    bool exists;
    unsigned shuffles;
    unsigned long long offered[2];  // by turns, as a lane may be a shuffle ahead of another
};

static Fibre fibres[1024];
static void* scheduler[5];
static void (*kernel_call)();
static const char* fault;
static unsigned shared_size, random_state = 1;
static unsigned long long interval;  // counts the stretches between barriers
static bool has_fibres, votes, vote_result;

UNWATCHED OPAQUE static void jump(void** to) { __builtin_longjmp(to, 1); }

UNWATCHED OPAQUE static void switch_to(void** from, void** to) {
    if (!__builtin_setjmp(from)) jump(to);
}

UNWATCHED inline static void wait_in(State state) {
    if (!has_fibres) return void(fault = "a thread waits for others, in a launch with no shared memory");
    fibres[threadIdx.x].state = state;
    switch_to(fibres[threadIdx.x].resume, scheduler);
}

UNWATCHED static void live() {
    for (wait_in(ready);; wait_in(finished)) kernel_call();
}

UNWATCHED OPAQUE static void create(Fibre& fibre) {
    constexpr size_t STACK_BYTES = 65536 + 1088;  // so that the stacks' tops share no cache line set
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {};
    context.uc_stack.ss_sp = malloc(STACK_BYTES), context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&context, live, 0);
    fibre.exists = true;
    if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

// The turn-th of `count`. A shuffled order is a ring with a random start and a prime stride.
struct Turns {
    unsigned count, start, stride;

    UNWATCHED Turns(unsigned count, Order order) : count(count), start(0), stride(1) {
        random_state = random_state * 1664525 + 1013904223;
        if (order == backwards) start = stride = count - 1;
        if (order == shuffled) start = (random_state >> 8) % count, stride = (random_state >> 31 ? 1031 : 1049) % count;
    }

    UNWATCHED unsigned next() {
        const unsigned now = start;
        start += start + stride < count ? stride : stride - count;
        return now;
    }
};

// A warp runs on to the next barrier before another starts, as it may on a GPU. Returns its state.
UNWATCHED static State run_warp(Fibre* lanes, Order order) {
    for (;;) {
        Turns turns(32, order);
        for (int turn = 0; turn < 32; ++turn) {
            threadIdx.x = lanes - fibres + turns.next();
            switch_to(scheduler, fibres[threadIdx.x].resume);
        }
        for (int lane = 1; lane < 32; ++lane)
            if (lanes[lane].state != lanes[0].state) fault = "only some threads of a warp come to a barrier or shuffle";
        if (fault || lanes[0].state != at_shuffle) return lanes[0].state;
    }
}

UNWATCHED static void run_block(Order order) {
    memset(shared_bytes, 0xff, shared_size);
    for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) {
        if (!fibres[threadIdx.x].exists) create(fibres[threadIdx.x]);
        fibres[threadIdx.x].shuffles = 0;
    }
    for (unsigned warps = blockDim.x / 32, waiting = warps; waiting && !fault;) {
        Turns turns(warps, order);
        ++interval, vote_result = votes, votes = false, waiting = 0;
        for (unsigned turn = 0; turn < warps && !fault; ++turn)
            waiting += run_warp(fibres + 32 * turns.next(), order) == at_barrier;
        if (waiting && waiting < warps && !fault) fault = "only some warps come to a barrier";
    }
    for (unsigned thread = 0; fault && thread < blockDim.x; ++thread) fibres[thread].exists = false;
}

static unsigned long long block_began;

// As CuPy has a GPU do, where the host can.
struct FlushDenormals {
#ifdef __SSE2__
    unsigned saved = _mm_getcsr();
    FlushDenormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

// Returns what went wrong, or null.
UNWATCHED static const char* launch(unsigned blocks, unsigned threads, unsigned shared, Order order) {
    const FlushDenormals guard;
    gridDim.x = blocks, blockDim.x = threads, shared_size = shared;
    has_fibres = shared > 0, fault = nullptr;
    Turns block_turns(blocks, order == forwards ? forwards : backwards);
    for (unsigned block = 0; block < blocks && !fault; ++block) {
        blockIdx.x = block_turns.next(), block_began = ++interval;
        if (has_fibres) {
            run_block(order);
            continue;
        }
        Turns turns(threads, order);
        for (unsigned turn = 0; turn < threads; ++turn) threadIdx.x = turns.next(), kernel_call();
    }
    return fault;
}

template <class T>
UNWATCHED T exchange(T value, unsigned lane) {
    Fibre& own = fibres[threadIdx.x];
    const unsigned slot = own.shuffles++ % 2;
    __builtin_memcpy(&own.offered[slot], &value, sizeof value);
    wait_in(at_shuffle);
    __builtin_memcpy(static_cast<void*>(&value), &fibres[threadIdx.x / 32 * 32 + lane % 32].offered[slot], sizeof value);
    return value;
}

}  // namespace emulator

UNWATCHED static int __syncthreads_or(int vote) {
    emulator::votes |= vote != 0;
    emulator::wait_in(emulator::at_barrier);
    return emulator::vote_result;
}

static void __syncthreads() { __syncthreads_or(0); }

template <class T>
T __shfl_sync(unsigned, T value, int lane) {
    return emulator::exchange(value, lane);
}

template <class T>
T __shfl_xor_sync(unsigned, T value, int mask) {
    return emulator::exchange(value, threadIdx.x ^ mask);
}

// `values` points to each argument.
static void** values;

template <class... Parameters, size_t... n>
void call(void (*kernel)(Parameters...), std::index_sequence<n...>) {
    kernel(*static_cast<Parameters*>(values[n])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...)) {
    call(kernel, std::index_sequence_for<Parameters...>());
}

#define LAUNCHER(kernel)                                                                       \
    extern "C" const char* launch_##kernel(unsigned blocks, unsigned threads, unsigned shared, \
                                           emulator::Order order, void** arguments) {          \
        values = arguments;                                                                    \
        emulator::kernel_call = [] { call(kernel); };                                          \
        return emulator::launch(blocks, threads, shared, order);                               \
    }
