// `weight_spectra` of coils.h, with a matrix at each frequency that mixes the frames.
#pragma once
#include "hermitian.h"

KERNEL couple_spectra(const Complex* work, Complex* out, const Real* spectra, Index is_complex,
                      Index frames, Index repeats, Index length) {
    for_each_in_rows(frames * repeats, length, [=](Index row) {
        const Division place = divide(row, repeats);
        return [=](Index i) {
            out[row * length + i] = hermitian_product(
                place.quotient, frames, is_complex != 0,
                [=](Index entry) { return spectra[entry * length + i]; },
                [=](Index frame) { return work[(frame * repeats + place.remainder) * length + i]; });
        };
    });
}
