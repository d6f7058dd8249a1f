// In-place FFTs of a few lines in shared memory, by one block of threads.
// As on the CPU, the forward transform leaves its output in digit-reversed order and the inverse
// starts from it, so nothing is permuted.
#pragma once
#include "cuda/block.h"

#include "butterflies.h"

// Point i of a line is points[i * pitch + line]. Neighbouring threads take neighbouring lines, so
// that they meet different banks, and the same twiddle factor, at every stage.
struct LineFft {
    Complex* points;
    int length, lines, pitch;
    Index radices;  // a byte for each stage, the first stage's lowest
    int stages;
    const Complex* twiddles;  // exp(-2 pi i k / length)

    // Going `back` takes the stages in reverse. Between two conjugations, that is the inverse DFT,
    // not divided by the length. All threads must have finished with the points, and then have again.
    INLINE void transform(bool back) const {
        const Division own = divide(threadIdx.x, lines);
        const int workers = divide(blockDim.x, lines).quotient;
        int span = back ? 1 : length;
        ROLLED
        for (int done = 0; done < stages; ++done) {
            const int radix = radices >> 8 * (back ? stages - 1 - done : done) & 255;
            const int stride = back ? span : divide(span, radix).quotient;
            const int runs = divide(length, stride * radix).quotient;
            const Stage stage{stride, runs, back, points + own.remainder,
                              divide(own.quotient < workers ? own.quotient : length, stride),
                              divide(workers, stride)};
            if (radix == 8) in_registers<8>(stage);
            else if (radix == 4) in_registers<4>(stage);
            else if (radix == 2) in_registers<2>(stage);
            else if (radix == 3) in_registers<3>(stage);
            else if (radix == 5) in_registers<5>(stage);
            else point_by_point(stage, radix);
            span = back ? stride * radix : stride;
            __syncthreads();
        }
    }

    // Replaces, in place, each of `count` sets of `size` points by a linear mix of them. A thread
    // works out one point, as mixed(set, member), and stores it at place(set, member).
    template <class Place, class Mixed>
    static INLINE void mix_sets(int count, int size, Place place, Mixed mixed) {
        const int at_once = divide(blockDim.x, size).quotient;
        const Division own = divide(threadIdx.x, at_once);
        ROLLED
        for (int first = 0; first < count; first += at_once) {
            const int set = first + own.remainder, member = own.quotient;
            const bool has_point = set < count && member < size;
            const Complex value = has_point ? mixed(set, member) : Complex{0, 0};
            __syncthreads();
            if (has_point) *place(set, member) = value;
        }
    }

  private:
    // `runs` runs of stride * radix points, in each of which a butterfly's points are `stride` apart.
    struct Stage {
        int stride, runs;
        bool back;
        Complex* line;         // this thread's
        Division first, step;  // of its butterflies, each as a run and a place in it
    };

    template <int radix>
    INLINE void in_registers(Stage stage) const {
        const int stride = stage.stride;
        Complex roots[radix];
        UNROLL
        for (int k = 0; k < radix; ++k) roots[k] = twiddles[k * stride * stage.runs];
        ROLLED
        for (int run = stage.first.quotient, j = stage.first.remainder; run < stage.runs;) {
            Complex* first = stage.line + (run * stride * radix + j) * pitch;
            Complex a[radix];
            const auto twiddle = [&] {
                UNROLL
                for (int k = 1; k < radix; ++k) a[k] = twiddles[j * k * stage.runs] * a[k];
            };
            UNROLL
            for (int k = 0; k < radix; ++k) a[k] = first[k * stride * pitch];
            if (stride > 1 && stage.back) twiddle();
            butterfly<radix, false>(a, roots);
            if (stride > 1 && !stage.back) twiddle();
            UNROLL
            for (int k = 0; k < radix; ++k) first[k * stride * pitch] = a[k];
            run += stage.step.quotient, j += stage.step.remainder;
            if (j >= stride) j -= stride, ++run;
        }
    }

    // Any prime, by the DFT's own sum, with the twiddle factor folded into its roots.
    INLINE void point_by_point(Stage stage, int radix) const {
        const int stride = stage.stride, butterflies = stride * stage.runs;
        const auto locate = [&](int set) { return divide(divide(set, lines).quotient, stride); };
        const auto place = [&](int set, int k) {
            const int run = locate(set).quotient, j = locate(set).remainder;
            return points + ((run * radix + k) * stride + j) * pitch + divide(set, lines).remainder;
        };
        mix_sets(butterflies * lines, radix, place, [&](int set, int k) {
            const int turn = locate(set).remainder * stage.runs;
            const int step = k * butterflies + (stage.back ? turn : 0);
            const Complex* first = place(set, 0);
            Complex sum{0, 0};
            ROLLED
            for (int q = 0, root = stage.back ? 0 : k * turn; q < radix; ++q) {
                sum = sum + twiddles[root] * first[q * stride * pitch];
                root += root + step < length ? step : step - length;
            }
            return sum;
        });
    }
};
