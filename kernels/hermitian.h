// Hermitian matrices, stored as real numbers.
#pragma once
#include "numbers.h"

// One row of a Hermitian matrix times the vector value(0) to value(order - 1). entry(i) gives the
// real parts of the lower triangle, row by row, and then any imaginary parts below the diagonal.
template <class Entry, class Value>
INLINE auto hermitian_product(Index row, Index order, bool is_complex, Entry entry, Value value) {
    const Index start = row * (row + 1) / 2, real_entries = order * (order + 1) / 2;
    auto sum = entry(start + row) * value(row);
    ROLLED
    for (Index column = 0; column < row; ++column) sum = sum + entry(start + column) * value(column);
    ROLLED
    for (Index column = row + 1; column < order; ++column)
        sum = sum + entry(column * (column + 1) / 2 + row) * value(column);
    if (!is_complex) return sum;
    decltype(sum) turned{};  // to be multiplied by i
    ROLLED
    for (Index column = 0; column < row; ++column)
        turned = turned + entry(real_entries + start - row + column) * value(column);
    ROLLED
    for (Index column = row + 1; column < order; ++column)
        turned = turned - entry(real_entries + column * (column - 1) / 2 + row) * value(column);
    return decltype(sum){sum.re - turned.im, sum.im + turned.re};
}
