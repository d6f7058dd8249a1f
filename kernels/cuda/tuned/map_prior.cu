// `MapPrior.update` of backend/map_prior.py, on a 2-D grid. The matrix spans six orders of magnitude,
// so all of it is in double precision.
#include "cuda/loops.h"

INLINE int apart(int a, int b) { return a > b ? a - b : b - a; }

// One block. It learns the `variances` if it `learns`, sets `ridge`, and leaves the Cholesky factor
// in `lower`, column by column. `scratch` has room for height * (2 across - 1) partial moments, the
// (2 down - 1) * (2 across - 1) moments, and one number for each mode.
KERNEL factor_prior(Real* ridge, double* lower, double* variances, double* scratch,
                    const double* uncertainty, const double* blur, const Index* modes,
                    const double* cosines_y, const double* cosines_x, const Complex* coefficients,
                    const Real* power, const Real* passed, const double* error, Index coils, Index count,
                    Index height, Index width, Index down, Index across, Index learns, Real floor) {
    const int size = count, rows = 2 * down - 1, columns = 2 * across - 1;
    double *partial = scratch, *moments = partial + height * columns, *ratios = moments + rows * columns;
    for_each_in_block(height * columns, [=](int at) {
        const auto [y, b] = divide(at, columns);
        double sum = 0;
        for (int x = 0; x < width; ++x) sum += double(power[y * width + x]) * cosines_x[x * columns + b];
        partial[at] = sum;
    });
    for_each_in_block(learns ? size : 0, [=](int mode) {
        double sum = 0;
        for (int coil = 0; coil < coils; ++coil) sum += double(abs2(coefficients[coil * down * across + modes[mode]]));
        ratios[mode] = (sum / int(coils) + uncertainty[mode]) / variances[mode];
    });
    __syncthreads();
    for_each_in_block(rows * columns, [=](int at) {
        const auto [a, b] = divide(at, columns);
        double sum = 0;
        for (int y = 0; y < height; ++y) sum += cosines_y[y * rows + a] * partial[y * columns + b];
        moments[at] = double(*passed) * sum;
    });
    for_each_in_block(learns ? size : 0, [=](int mode) {
        double sum = 0;
        for (int other = 0; other < size; ++other) sum += blur[mode * size + other] * ratios[other];
        variances[mode] *= sum;
    });
    __syncthreads();

    ROLLED
    for (int j = 0; j < size; ++j) {
        const Division column = divide(modes[j], across);
        for_each_in_block(size - j, [=](int below) {
            const int i = j + below;
            const Division row = divide(modes[i], across);
            const double* sums = moments + (row.quotient + column.quotient) * columns;
            const double* differences = moments + apart(row.quotient, column.quotient) * columns;
            const int plus = row.remainder + column.remainder, minus = apart(row.remainder, column.remainder);
            double entry = 0.25 * (sums[plus] + sums[minus] + differences[plus] + differences[minus]);
            if (!below) {
                const double own = *error / variances[j] + double(floor) * moments[0];
                ridge[modes[j]] = Real(own), entry += own;
            }
            for (int k = 0; k < j; ++k) entry -= lower[k * size + i] * lower[k * size + j];
            lower[j * size + i] = entry;
        });
        __syncthreads();
        const double pivot = sqrt(lower[j * size + j]);
        __syncthreads();
        for_each_in_block(size - j, [=](int below) { lower[j * size + j + below] /= pivot; });
        __syncthreads();
    }
}

// A thread for each column of the factor's inverse, which it builds in `exact`. Both matrices are
// written out over all `spread` coefficients: `inverse` is (count, spread), and `factor` its reverse.
KERNEL invert_factor(Real* inverse, Real* factor, double* uncertainty, double* exact, const double* lower,
                     const Index* modes, const double* error, Index count, Index spread) {
    const int size = count;
    for_each(count, [=](Index own) {
        const int j = own;
        double squares = 0;
        ROLLED
        for (int i = j; i < size; ++i) {
            double entry = i == j;
            for (int k = j; k < i; ++k) entry -= lower[k * size + i] * exact[k * size + j];
            exact[i * size + j] = entry /= lower[i * size + i];
            squares += entry * entry;
            inverse[i * spread + modes[j]] = Real(entry);
            factor[modes[i] * size + j] = Real(lower[j * size + i]);
        }
        uncertainty[j] = *error * squares;
    });
}
