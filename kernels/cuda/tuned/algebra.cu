// The arithmetic of set-up. CuPy would compile a kernel for each operation, type and layout.
#include "cuda/loops.h"

// Points into an array of any strides. They count real numbers, and an element has `parts` of them.
using Strided = Real;

INLINE Complex element(const Strided* at, Index parts) {
    return {parts > 0 ? at[0] : Real(1), parts > 1 ? at[1] : Real(0)};
}

#define FIVE(name) Index name##0, Index name##1, Index name##2, Index name##3, Index name##4
#define ROW_OF(array) (array + i0 * array##0 + i1 * array##1 + i2 * array##2 + i3 * array##3)

// out (+)= the sum over `terms` of scale * a * b, on five axes. An `a` of no parts is 1.
KERNEL multiply(Strided* out, const Strided* a, const Strided* b, Index out_parts, Index a_parts,
                Index b_parts, FIVE(size), Index terms, FIVE(out), FIVE(a), Index a_term, FIVE(b),
                Index b_term, Index conjugate, Index add, Real scale) {
    for_each_in_rows(size0 * size1 * size2 * size3, size4, [=](Index row) {
        const auto [plane, i3] = divide(row, size3);
        const auto [volume, i2] = divide(plane, size2);
        const auto [i0, i1] = divide(volume, size1);
        const Strided *a_row = ROW_OF(a), *b_row = ROW_OF(b);
        Strided* out_row = ROW_OF(out);
        return [=](Index i4) {
            const Strided *left = a_row + i4 * a4, *right = b_row + i4 * b4;
            Strided* result = out_row + i4 * out4;
            Complex sum = add ? element(result, out_parts) : Complex{0, 0};
            ROLLED
            for (Index term = 0; term < terms; ++term) {
                const Complex factor = scale * element(left + term * a_term, a_parts);
                sum = sum + (conjugate ? conj(factor) : factor) * element(right + term * b_term, b_parts);
            }
            result[0] = sum.re;
            if (out_parts > 1) result[1] = sum.im;
        };
    });
}

// out[n, i, j] = the sum over y and x of down[i, y] * across[j, x] * images[n, y, x]. A block takes
// one row of the result at a time, and keeps its `width` sums over y in shared memory.
KERNEL along_two_axes(Strided* out, const Strided* images, const Strided* down, const Strided* across,
                      Index out_parts, Index image_parts, Index down_parts, Index across_parts,
                      Index count, Index height, Index width, Index rows, Index columns, Index down0,
                      Index down1, Index across0, Index across1) {
    Complex* line = reinterpret_cast<Complex*>(shared_bytes);
    const auto product = [](const Strided* a, Index a_step, Index a_parts, Index terms, auto b) {
        Complex sum{0, 0};
        for (int term = 0; term < terms; ++term) sum = sum + element(a + term * a_step, a_parts) * b(term);
        return sum;
    };
    ROLLED
    for (Index row = blockIdx.x; row < count * rows; row += gridDim.x) {
        const Division own = divide(row, rows);
        const Strided* image = images + own.quotient * height * width * image_parts;
        for_each_in_block(width, [&](int x) {
            const auto pixel = [=](int y) { return element(image + (y * width + x) * image_parts, image_parts); };
            line[x] = product(down + own.remainder * down0, down1, down_parts, height, pixel);
        });
        __syncthreads();
        for_each_in_block(columns, [&](int j) {
            const Complex sum = product(across + j * across0, across1, across_parts, width, [=](int x) { return line[x]; });
            Strided* result = out + (row * columns + j) * out_parts;
            result[0] = sum.re;
            if (out_parts > 1) result[1] = sum.im;
        });
        __syncthreads();
    }
}

// Each block's part of the sum of a * b. Misfits nearly cancel, so this is in double precision. A
// lone block has the whole sum.
KERNEL inner_product(Real* rounded, double* partials, const Strided* a, const Strided* b, Index count) {
    double own = 0;
    for_each(count, [&](Index i) { own += double(a[i] * b[i]); });
    const double total = block_sum(own);
    if (threadIdx.x == 0) partials[blockIdx.x] = total;
    if (threadIdx.x == 0 && gridDim.x == 1) *rounded = Real(total);
}

// One block adds those up.
KERNEL finish_inner_product(Real* rounded, double* exact, const double* partials, Index count) {
    double own = 0;
    for_each(count, [&](Index i) { own += partials[i]; });
    const double total = block_sum(own);
    if (threadIdx.x == 0) *rounded = Real(total), *exact = total;
}

// A block for each column of each matrix.
KERNEL column_sums(Real* out, const Real* stack, Index rows, Index columns) {
    const Division place = divide(blockIdx.x, columns);
    const Real* column = stack + place.quotient * rows * columns + place.remainder;
    Real own = 0;
    for_each_in_block(rows, [&](int row) { own += column[row * columns]; });
    const Real total = block_sum(own);
    if (threadIdx.x == 0) out[blockIdx.x] = total;
}

// out = 1 / max(sqrt(squares), least), or 0 where the square is.
KERNEL inverse_root(Real* out, const Real* squares, Index count, Real least) {
    for_each(count, [=](Index i) {
        const Real root = sqrt(squares[i]);
        out[i] = root == 0 ? Real(0) : 1 / (root < least ? least : root);
    });
}

// out = x / max(|x|, least), for x of (rows, count) with the norm down each column. `out` may be x.
KERNEL normalise(Complex* out, const Complex* x, Index rows, Index count, Real least) {
    for_each(count, [=](Index i) {
        Real squares = 0;
        for (Index row = 0; row < rows; ++row) squares += abs2(x[row * count + i]);
        const Real root = sqrt(squares), gain = root == 0 ? Real(0) : 1 / (root < least ? least : root);
        for (Index row = 0; row < rows; ++row) out[row * count + i] = gain * x[row * count + i];
    });
}
