// `MapPrior` of backend/map_prior.py, on a 2-D grid. Its matrix spans six orders of magnitude, so that
// is built and factored in double precision.
#include "cuda/loops.h"

INLINE int apart(int a, int b) { return a > b ? a - b : b - a; }

// `ErrorVariance`, with its three numbers in an array.
INLINE double variance_of(const double* excess, const double* numbers) {
    const double misfit = *excess + numbers[0];
    return numbers[2] * (misfit > numbers[1] ? misfit : numbers[1]);
}

// One block. It learns the `variances` if it `learns`, sets `ridge`, and leaves the Cholesky factor
// in `lower`, column by column. `scratch` has room for height * (2 across - 1) partial moments, the
// (2 down - 1) * (2 across - 1) moments, and one number for each mode.
KERNEL factor_prior(Real* ridge, double* lower, double* variances, double* scratch,
                    const double* uncertainty, const double* blur, const Index* modes,
                    const double* cosines_y, const double* cosines_x, const Complex* coefficients,
                    const Real* powers, const Real* sampled, const double* excess, const double* numbers,
                    Index slices, Index own_slice, Index coils, Index count, Index height, Index width,
                    Index down, Index across, Index learns, Real floor) {
    double energy = 0;
    for_each_in_block(slices * height * width, [&](int at) { energy += double(powers[at]); });
    const double passed = double(*sampled) / block_sum(energy);
    const Real* power = powers + own_slice * height * width;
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
        moments[at] = passed * sum;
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
                const double own = variance_of(excess, numbers) / variances[j] + double(floor) * moments[0];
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
                     const Index* modes, const double* excess, const double* numbers, Index count,
                     Index spread) {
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
        uncertainty[j] = variance_of(excess, numbers) * squares;
    });
}

// The two kernels below have a block for each coil. Its shared memory holds that coil's coefficients,
// (down, across), and then its values after one axis of the cosine transform, (height, across).
// `waves_y` and `waves_x` are (height, down) and (width, across).

// The sum of reals[n * real_step] * values[n * value_step], for n below `count`.
INLINE Complex weighted_sum(const Real* reals, int real_step, const Complex* values, int value_step, int count) {
    Complex sum{0, 0};
    for (int n = 0; n < count; ++n) sum = sum + reals[n * real_step] * values[n * value_step];
    return sum;
}

// `MapPrior.synthesise`.
KERNEL synthesise_maps(Complex* maps, Complex* coefficients, const Complex* scaled, const Real* inverse,
                       const Real* waves_y, const Real* waves_x, Index count, Index height, Index width,
                       Index down, Index across) {
    const int spread = down * across, coil = blockIdx.x;
    Complex *own = reinterpret_cast<Complex*>(shared_bytes), *halfway = own + spread;
    for_each_in_block(spread, [=](int at) {
        coefficients[coil * spread + at] = own[at] = weighted_sum(inverse + at, spread, scaled + coil * count, 1, count);
    });
    __syncthreads();
    for_each_in_block(height * across, [=](int at) {
        const auto [y, b] = divide(at, across);
        halfway[at] = weighted_sum(waves_y + y * down, 1, own + b, across, down);
    });
    __syncthreads();
    for_each_in_block(height * width, [=](int at) {
        const auto [y, x] = divide(at, width);
        maps[coil * height * width + at] = weighted_sum(waves_x + x * across, 1, halfway + y * across, 1, across);
    });
}

// `MapPrior.analyse`.
KERNEL analyse_maps(Complex* out, const Complex* maps, const Complex* coefficients, const Real* ridge,
                    const Real* inverse, const Real* waves_y, const Real* waves_x, Index count,
                    Index height, Index width, Index down, Index across, Index has_coefficients) {
    const int spread = down * across, coil = blockIdx.x;
    Complex *own = reinterpret_cast<Complex*>(shared_bytes), *halfway = own + spread;
    for_each_in_block(height * across, [=](int at) {
        const auto [y, b] = divide(at, across);
        halfway[at] = weighted_sum(waves_x + b, across, maps + (coil * height + y) * width, 1, width);
    });
    __syncthreads();
    for_each_in_block(spread, [=](int at) {
        const auto [a, b] = divide(at, across);
        const Complex slope = weighted_sum(waves_y + a, down, halfway + b, across, height);
        own[at] = has_coefficients ? slope + ridge[at] * coefficients[coil * spread + at] : slope;
    });
    __syncthreads();
    for_each_in_block(count, [=](int i) { out[coil * count + i] = weighted_sum(inverse + i * spread, 1, own, 1, spread); });
}
