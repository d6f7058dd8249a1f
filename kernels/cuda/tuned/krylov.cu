// The steps of conjugate gradients and of Lanczos' method, with their scalars kept on the device.
//
// Each has three phases, and the later two need a sum over all blocks from the one before. So a
// vector takes three launches; but one launch if it is short enough for a single block.
#include "cuda/loops.h"

// This block's part of the sum of term(i) goes to `partials`.
template <class Term>
INLINE void start_sum(Index count, double* partials, Term term) {
    double own = 0;
    for_each(count, [&](Index i) { own += double(term(i)); });
    const double total = block_sum(own);
    if (threadIdx.x == 0) partials[blockIdx.x] = total;
    __syncthreads();
}

// Every block adds those up for itself, in the same order.
INLINE Real finish_sum(const double* partials) {
    double own = 0;
    for_each_in_block(gridDim.x, [&](int block) { own += partials[block]; });
    return Real(block_sum(own));
}

// `Algebra.conjugate_start`, on real numbers. `partials` has two for each block. It has no phase 1.
KERNEL conjugate_start(Real* residual, Real* direction, const Real* applied, const Real* rhs,
                       Real* energies, double* partials, Index count, Index parts, Index first_phase,
                       Index last_phase) {
    if (first_phase == 0) {
        start_sum(count * parts, partials, [=](Index i) {
            const Real left = direction[i] = residual[i] = rhs[i] - applied[i];
            return left * left;
        });
        start_sum(count * parts, partials + gridDim.x, [=](Index i) { return rhs[i] * rhs[i]; });
    }
    if (last_phase == 2) {
        const Real of_residual = finish_sum(partials), of_rhs = finish_sum(partials + gridDim.x);
        if (own_thread() == 0) energies[0] = of_residual, energies[1] = of_rhs;
    }
}

// `Algebra.conjugate_step`, likewise.
KERNEL conjugate_step(Real* x, Real* residual, Real* direction, const Real* applied, Real* new_energy,
                      const Real* energy, const Real* reference, double* partials, Index count,
                      Index parts, Real negligible, Index first_phase, Index last_phase) {
    const auto ratio = [=](Real top, Real bottom) {
        const Real divisor = bottom > Real(1e-35) ? bottom : Real(1e-35);
        return top <= negligible * *reference + Real(1e-30) ? Real(0) : top / divisor;
    };
    const Index numbers = count * parts;
    if (first_phase == 0) start_sum(numbers, partials, [=](Index i) { return direction[i] * applied[i]; });
    if (first_phase <= 1 && last_phase >= 1) {
        const Real length = ratio(*energy, finish_sum(partials));
        start_sum(numbers, partials + gridDim.x, [=](Index i) {
            x[i] += length * direction[i];
            const Real left = residual[i] -= length * applied[i];
            return left * left;
        });
    }
    if (last_phase == 2) {
        const Real found = finish_sum(partials + gridDim.x), kept = ratio(found, *energy);
        for_each(numbers, [=](Index i) { direction[i] = residual[i] + kept * direction[i]; });
        if (own_thread() == 0) *new_energy = found;
    }
}

// `Algebra.lanczos_step`, likewise.
KERNEL lanczos_step(Real* following, const Real* vector, const Real* previous, double* entries,
                    const double* beside, double* partials, Index count, Index parts, Index first_phase,
                    Index last_phase) {
    const Index numbers = count * parts;
    if (first_phase == 0) start_sum(numbers, partials, [=](Index i) { return vector[i] * following[i]; });
    if (last_phase == 0) return;
    const Real diagonal = finish_sum(partials), before = *beside;
    if (first_phase <= 1) {
        start_sum(numbers, partials + gridDim.x, [=](Index i) {
            const Real left = following[i] -= diagonal * vector[i] + before * previous[i];
            return left * left;
        });
    }
    if (last_phase == 2) {
        const Real length = sqrt(finish_sum(partials + gridDim.x));
        const Real least = Real(1e-4) * (diagonal < 0 ? -diagonal : diagonal) + Real(1e-30);
        const Real scale = 1 / (length > least ? length : least);
        for_each(numbers, [=](Index i) { following[i] *= scale; });
        if (own_thread() == 0) entries[0] = double(diagonal), entries[1] = double(length);
    }
}
