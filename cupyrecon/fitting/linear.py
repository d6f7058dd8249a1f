"""Linear least squares in a few unknowns, for many voxels at once.

A vector is a list of arrays, and a matrix a list of those, with a value for each voxel. Systems are
so small that plain elimination on whole arrays beats a library's batched solver.
"""

import math
from collections.abc import Sequence
from typing import Any

from cupyrecon.backend.terms import Array

Vector = list[Array]
Matrix = list[list[Array]]

_RIDGE, _TINY = 1e-13, 1e-290  # keep a singular system finite, in double precision


def dot(a: Array, b: Array) -> Array:
    """Σ conj(a) · b over the frames, which are the first axis."""
    return (a.conj() * b).sum(axis=0)


def energy(a: Array) -> Array:
    """Σ |a|² over the frames."""
    return dot(a, a).real


def gram_of(curves: Sequence[Array]) -> Matrix:
    gram: Matrix = [[None] * len(curves) for _ in curves]
    for row, own in enumerate(curves):
        gram[row][row] = energy(own)
        for column in range(row):
            gram[row][column] = dot(own, curves[column])
            gram[column][row] = gram[row][column].conj()
    return gram


def combined(weights: Sequence[Array], vectors: Sequence[Array]) -> Array:
    """Σ weight · vector."""
    first, *others = (weight * own for weight, own in zip(weights, vectors, strict=True))
    return sum(others, first)


def solve(gram: Matrix, right: Vector) -> Vector:
    """x with gram · x = right, for a Hermitian `gram` that is positive semidefinite."""
    size = len(right)
    rows, right = [list(row) for row in gram], list(right)
    for k in range(size):
        rows[k][k] = abs(rows[k][k].real) + _RIDGE * gram[k][k].real + _TINY
        for row in range(k + 1, size):
            factor = rows[row][k] / rows[k][k]
            right[row] = right[row] - factor * right[k]
            for column in range(k + 1, size):
                rows[row][column] = rows[row][column] - factor * rows[k][column]
    for k in reversed(range(size)):
        for column in range(k + 1, size):
            right[k] = right[k] - rows[k][column] * right[column]
        right[k] = right[k] * (1 / rows[k][k])  # a complex division is slow
    return right


def solve_free(gram: Matrix, right: Vector, is_free: Vector | None) -> Vector:
    """`solve` for the unknowns that are free. The others are 0."""
    if is_free is None:
        return solve(gram, right)
    kept = [
        [own if j == k else own * is_free[j] * is_free[k] for k, own in enumerate(row)]
        for j, row in enumerate(gram)
    ]
    return solve(kept, [own * free for own, free in zip(right, is_free, strict=True)])


def explained(gram: Matrix, right: Vector, x: Vector) -> Array:
    """‖y‖² − ‖y − Φx‖², for real x, with gram = ΦᵀΦ and right = Φᵀy."""
    return combined(x, [2 * own - combined(row, x) for own, row in zip(right, gram, strict=True)])


def solve_within(
    gram: Matrix, right: Vector, bounds: Sequence[tuple[float, float]], xp: Any
) -> Vector:
    """Real least squares within a box. If the free minimum lies outside, the best is on a face."""
    best = [xp.clip(own, *bound) for own, bound in zip(solve(gram, right), bounds, strict=True)]
    if len(right) == 1:
        return best
    most = explained(gram, right, best)
    for k, bound in enumerate(bounds):
        others = [j for j in range(len(right)) if j != k]
        smaller = [[gram[j][i] for i in others] for j in others]
        for value in filter(math.isfinite, bound):
            rest = [right[j] - value * gram[j][k] for j in others]
            x = solve_within(smaller, rest, [bounds[j] for j in others], xp)
            x.insert(k, value + xp.zeros_like(most))
            gain = explained(gram, right, x)
            best = [xp.where(gain > most, new, old) for new, old in zip(x, best, strict=True)]
            most = xp.maximum(gain, most)
    return best
