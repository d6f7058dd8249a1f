// In-place FFTs of a few lines in shared memory, by one block of threads.
// As on the CPU, the forward transform leaves its output in digit-reversed order and the inverse
// starts from it, so nothing is permuted.
#pragma once
#include "cuda/block.h"

#include "butterflies.h"

// `runs` runs of stride * radix points, in each of which a butterfly's points are `stride` apart.
// The host works these out, so that no thread has to divide.
struct Stage {
    Index radix, stride, runs;
    Index reciprocal;  // of the stride, times 2^31, rounded up

    // Exact for the first 2^15 butterflies of a line.
    INLINE int run_of(int butterfly) const { return Index(butterfly) * unsigned(reciprocal) >> 31; }
};

// Point i of a line is points[i * pitch + line]. Neighbouring threads take neighbouring lines, so
// that they meet different banks, and the same twiddle factor, at every stage.
struct LineFft {
    Complex* points;
    int length, lines, pitch;
    const Stage* stages;
    int stage_count;
    const Complex* twiddles;  // exp(-2 pi i k / length)
    int own_line, own_first, workers;  // this thread takes every `workers`-th butterfly of its line

    // Going `back` takes the stages in reverse. Between two conjugations, that is the inverse DFT,
    // not divided by the length. All threads must have finished with the points, and then have again.
    INLINE void transform(bool back) const {
        ROLLED
        for (int done = 0; done < stage_count; ++done) {
            const Stage stage = stages[back ? stage_count - 1 - done : done];
            const int radix = stage.radix;
            if (radix == 8) in_registers<8>(stage, back);
            else if (radix == 4) in_registers<4>(stage, back);
            else if (radix == 2) in_registers<2>(stage, back);
            else if (radix == 3) in_registers<3>(stage, back);
            else if (radix == 5) in_registers<5>(stage, back);
            else point_by_point(stage, back);
            __syncthreads();
        }
    }

    struct Mixed {
        Complex* place;
        Complex value;
    };

    // Replaces, in place, each of `count` sets of `size` points by a linear mix of them. A thread
    // works out one point, as mix(set, member).
    template <class Mix>
    static INLINE void mix_sets(int count, int size, Mix mix) {
        const int at_once = divide(blockDim.x, size).quotient;
        const Division own = divide(threadIdx.x, at_once);
        ROLLED
        for (int first = 0; first < count; first += at_once) {
            const int set = first + own.remainder, member = own.quotient;
            const Mixed point = set < count && member < size ? mix(set, member) : Mixed{};
            __syncthreads();
            if (point.place) *point.place = point.value;
        }
    }

  private:
    template <int radix>
    INLINE void in_registers(Stage stage, bool back) const {
        const int stride = stage.stride, runs = stage.runs;
        Complex roots[radix];
        UNROLL
        for (int k = 0; k < radix; ++k) roots[k] = twiddles[k * stride * runs];
        ROLLED
        for (int which = own_first; which < stride * runs && own_first < workers; which += workers) {
            const int run = stage.run_of(which), j = which - run * stride;
            Complex* first = points + (run * stride * radix + j) * pitch + own_line;
            Complex a[radix];
            const auto twiddle = [&] {
                UNROLL
                for (int k = 1; k < radix; ++k) a[k] = twiddles[j * k * runs] * a[k];
            };
            UNROLL
            for (int k = 0; k < radix; ++k) a[k] = first[k * stride * pitch];
            if (stride > 1 && back) twiddle();
            butterfly<radix, false>(a, roots);
            if (stride > 1 && !back) twiddle();
            UNROLL
            for (int k = 0; k < radix; ++k) first[k * stride * pitch] = a[k];
        }
    }

    // Any prime, by the DFT's own sum, with the twiddle factor folded into its roots.
    INLINE void point_by_point(Stage stage, bool back) const {
        const int radix = stage.radix, stride = stage.stride, runs = stage.runs;
        mix_sets(stride * runs * lines, radix, [&](int set, int k) {
            const auto [which, line] = divide(set, lines);
            const int run = stage.run_of(which), j = which - run * stride;
            const int step = k * stride * runs + (back ? j * runs : 0);
            Complex* first = points + (run * stride * radix + j) * pitch + int(line);
            Complex sum{0, 0};
            ROLLED
            for (int q = 0, root = back ? 0 : k * j * runs; q < radix; ++q) {
                sum = sum + twiddles[root] * first[q * stride * pitch];
                root += root + step < length ? step : step - length;
            }
            return Mixed{first + k * stride * pitch, sum};
        });
    }
};
