"""Every backend's steps, against their formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cupyrecon.backend import CpuBackend, NumpyBackend
from cupyrecon.backend.comparison import allowed_disagreement, disagreement
from cupyrecon.backend.steps import Steps
from cupyrecon.backend.terms import (
    CONCAVE_PENALTIES,
    SECOND_TIME,
    Differences,
    PatchGroups,
    PatchSearch,
    PatchTracking,
    Stride,
    Tiling,
    packed_hermitian,
)
from tests.helpers import (
    DTYPES,
    as_matrix,
    difference_matrices,
    error,
    noise,
    p_shrink,
    shrink_by_svd,
    tolerance,
)

EXPONENTS = [1, 0.5, 0, -0.5, 0.3]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", Steps.NAMES)
def test_agrees_with_the_reference(accelerated, name, dtype):
    ours, reference = (
        Steps(b, (5, 35, 27), 3, dtype).prepare(name).outputs(b)
        for b in (accelerated, NumpyBackend())
    )
    assert disagreement(ours, reference) < allowed_disagreement(dtype)


@pytest.mark.parametrize("name", Steps.NAMES)
def test_thread_count_does_not_change_a_bit(name):
    one, many = (
        Steps(b, (20, 90, 70), 2, np.complex64).prepare(name).outputs(b)
        for b in (CpuBackend(1), CpuBackend(3))
    )
    assert disagreement(one, many) == 0


@given(grid=st.lists(st.integers(1, 19), min_size=1, max_size=3), data=st.data())
def test_convolution_on_any_size(backend, grid, data):
    grid = tuple(grid)
    padded = [data.draw(st.sampled_from([1, n, 2 * n - 1, 2 * n + 1])) for n in grid]
    x, maps, spectrum = noise(2, *grid), noise(3, *grid, seed=1), noise(2, *padded).real
    axes = tuple(a - len(grid) for a, n in enumerate(padded) if n > 1)
    wide = np.fft.fftn(x[:, None] * maps, [padded[a] for a in axes], axes) * spectrum[:, None]
    expected = (np.fft.ifftn(wide, axes=axes)[(..., *map(slice, grid))] * maps.conj()).sum(axis=1)
    out = backend.xp.empty(x.shape, complex)
    backend.convolution(backend.to_device(spectrum), backend.to_device(maps), grid)(
        backend.to_device(x), out
    )
    assert error(backend.to_host(out), expected) < 1e-11


@pytest.mark.parametrize(
    "padded", [(1, 1), (1, 19), (17, 1), (35, 40), (1, 6, 5), (9, 12, 5)], ids=str
)
def test_convolution_with_several_sets_of_maps(backend, padded):
    grid = (17, 19) if len(padded) == 2 else (9, 6, 5)
    x, maps, spectrum = noise(2, 3, *grid), noise(3, 4, *grid, seed=1), noise(2, *padded).real
    axes = tuple(a - len(grid) for a, n in enumerate(padded) if n > 1)
    seen = np.einsum("ts...,sc...->tc...", x, maps)
    wide = np.fft.fftn(seen, [padded[a] for a in axes], axes) * spectrum[:, None]
    blurred = np.fft.ifftn(wide, axes=axes)[(..., *map(slice, grid))]
    out = backend.xp.empty(x.shape, complex)
    apply = backend.convolution(backend.to_device(spectrum), backend.to_device(maps), grid)
    apply(backend.to_device(x), out)
    assert (
        error(backend.to_host(out), np.einsum("tc...,sc...->ts...", blurred, maps.conj())) < 1e-11
    )


@pytest.mark.parametrize(("slices", "frames"), [(1, 1), (2, 2)])
@pytest.mark.parametrize("padded", [(1, 19), (35, 40)], ids=str)
def test_a_sum_of_convolutions_with_no_maps(backend, padded, slices, frames):
    x, factors = noise(2, slices, 17, 19), noise(3, slices, 17, 19, seed=1)
    spectra = noise(frames, 3, *padded).real.copy()

    def applied(own):
        out, arrays = own.xp.empty(x.shape, complex), map(own.to_device, (spectra, factors))
        own.modulated_convolution(*arrays, None, (17, 19))(own.to_device(x), out)
        return own.to_host(out)

    assert error(applied(backend), applied(NumpyBackend())) < 1e-11


@pytest.mark.parametrize(
    ("terms", "slices", "sets", "frames"), [(2, 2, 2, 2), (3, 3, 3, 1), (4, 4, 4, 2), (5, 3, 6, 2)]
)
@pytest.mark.parametrize("padded", [(1, 19), (17, 1), (35, 40), (1, 6, 5)], ids=str)
def test_a_sum_of_convolutions_with_phases_on_the_slices(
    backend, padded, terms, slices, sets, frames
):
    grid = (17, 19) if len(padded) == 2 else (9, 6, 5)
    x, maps = noise(2, sets, *grid), noise(sets, 3, *grid, seed=1)
    spectra, phases = noise(frames, terms, *padded).real, noise(terms, slices, seed=2)
    axes = tuple(a - len(grid) for a, n in enumerate(padded) if n > 1)
    own = np.einsum("ls,sc...->lsc...", phases.repeat(sets // slices, axis=1), maps)
    wide = np.fft.fftn(np.einsum("ts...,lsc...->tlc...", x, own), [padded[a] for a in axes], axes)
    blurred = np.fft.ifftn(wide * spectra[:, :, None], axes=axes)[(..., *map(slice, grid))]
    arrays = (spectra, phases.reshape(terms, slices, *[1] * len(grid)), maps)
    out = backend.xp.empty(x.shape, complex)
    backend.modulated_convolution(*map(backend.to_device, arrays), grid)(backend.to_device(x), out)
    expected = np.einsum("tlc...,lsc...->ts...", blurred, own.conj())
    assert error(backend.to_host(out), expected) < 1e-11


@pytest.mark.parametrize(("order", "is_complex"), [(2, True), (4, False), (5, True)])
@pytest.mark.parametrize("padded", [(1, 1), (1, 19), (35, 40), (1, 6, 5), (9, 12, 5)], ids=str)
def test_coupled_convolution(backend, padded, order, is_complex):
    grid = (17, 19) if len(padded) == 2 else (9, 6, 5)
    x, maps = noise(order, 2, *grid), noise(2, 3, *grid, seed=1)
    matrices = noise(order, order, *padded, seed=2)
    matrices = matrices + matrices.swapaxes(0, 1).conj()
    matrices = matrices if is_complex else matrices.real
    axes = tuple(a - len(grid) for a, n in enumerate(padded) if n > 1)
    wide = np.fft.fftn(np.einsum("ts...,sc...->tc...", x, maps), [padded[a] for a in axes], axes)
    wide = np.einsum("kl...,lc...->kc...", matrices, wide)
    blurred = np.fft.ifftn(wide, axes=axes)[(..., *map(slice, grid))]
    out, spectra = backend.xp.empty(x.shape, complex), backend.to_device(packed_hermitian(matrices))
    apply = backend.coupled_convolution(spectra, order, backend.to_device(maps), grid)
    apply(backend.to_device(x), out)
    expected = np.einsum("tc...,sc...->ts...", blurred, maps.conj())
    assert error(backend.to_host(out), expected) < 1e-11


@pytest.mark.parametrize("periodic", [False, True])
def test_differences_run_along_each_of_two_time_axes(backend, periodic):
    x, differences = noise(3, 4, 2, 11), Differences(0.7, periodic, space_weight=0, period=4)
    series, out = backend.to_device(x.reshape(12, 2, 11)), backend.xp.empty((12, 2, 11), complex)
    ends = {0: x[:, :1] if periodic else x[:, -1:], SECOND_TIME: x[-1:]}
    fields = {axis: 0.7 * np.diff(x, axis=axis + 1, append=end) for axis, end in ends.items()}
    assert differences.axes(series.shape) == list(fields)
    adjoint = backend.xp.zeros(series.shape, complex)
    for axis, field in fields.items():
        backend.difference(series, out, axis, differences)
        assert error(backend.to_host(out).reshape(x.shape), field) < 1e-14
        backend.add_difference_adjoint(out, adjoint, axis, differences)
    energy = sum(np.linalg.norm(field) ** 2 for field in fields.values())
    assert np.vdot(x, backend.to_host(adjoint)) == pytest.approx(energy)

    # Below its knee the Huber cost is ½‖Dx‖².
    share, moved, zero = (
        backend.xp.zeros(series.shape, kind) for kind in (float, complex, complex)
    )
    cost = backend.gradient_shares(series, share, differences, 100.0, 1)
    backend.descend(series, moved, zero, share, differences, 1.0, Stride(zero, 0, 1))
    assert backend.to_host(cost) == pytest.approx(energy / 2)
    assert error(backend.to_host(series - moved), backend.to_host(adjoint)) < 1e-13


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("p", EXPONENTS)
def test_vector_shrinkage(backend, p, dtype):
    field = noise(3, 2, 7, 5, dtype=dtype)
    field[:, 0, 0] = 0
    shrunk = backend.to_device(field.copy())
    backend.shrink_vectors(shrunk, shrunk, 2.0, p)
    expected = p_shrink(
        field.astype(complex), 2.0, p, np.linalg.norm(field.astype(complex), axis=0)
    )
    assert error(backend.to_host(shrunk), expected) < tolerance(dtype)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("shape", [(11, 6, 9), (9, 12, 5), (1, 7, 300), (3, 1, 4), (2, 40, 40)])
@pytest.mark.parametrize("p", EXPONENTS)
def test_singular_value_shrinkage(backend, shape, p, real):
    stack = noise(*shape).real.copy() if real else noise(*shape)
    stack *= 5
    stack[-1] = np.outer(stack[0, :, 0], stack[0, 0])  # rank one
    stack[1:2] = 0
    shrunk = backend.to_device(stack.copy())
    penalty = backend.to_host(backend.shrink_singular_values(shrunk, 1.5, p))
    expected = shrink_by_svd(stack, 1.5, p)
    assert error(backend.to_host(shrunk), expected) < 1e-10
    if p == 1:
        assert penalty == pytest.approx(1.5 * np.linalg.svd(expected, compute_uv=False).sum())


def test_precise_shrinkage_sees_singular_values_that_single_precision_loses(backend):
    left, right = (np.linalg.qr(noise(4, n, 4, seed=n))[0] for n in (8, 30))
    stack = ((left * [1, 1e-2, 1e-4, 1e-5]) @ right.conj().swapaxes(1, 2)).astype(np.complex64)
    shrunk = backend.to_device(stack.copy())
    backend.shrink_singular_values(shrunk, 3e-5, 1, precise=True)
    values = np.linalg.svd(backend.to_host(shrunk).astype(complex), compute_uv=False)
    assert values[:, 2] == pytest.approx(7e-5, rel=0.01)
    assert values[:, 3].max() < 3e-7


@pytest.mark.parametrize(
    ("grid", "block", "shift"),
    [
        ((10, 7), (4, 3), (1, 2)),
        ((5, 6, 4), (2, 4, 3), (1, 0, 2)),
        ((9, 70), (2, 9), (1, 5)),  # rows of blocks that fill a vector, and some that wrap around
        ((9, 54), (3, 3), (1, 2)),  # blocks too narrow for a vector, and none padded
    ],
)
@pytest.mark.parametrize("threshold", [3.0, 5.5])  # most singular values are kept, or few
@pytest.mark.parametrize("dtype", DTYPES)
def test_block_shrinkage(backend, grid, block, shift, threshold, dtype):
    series, axes = noise(5, *grid, dtype=dtype), tuple(range(1, len(grid) + 1))
    expected = np.roll(series, np.negative(shift), axes)
    for corner in np.ndindex(*Tiling(grid, block, shift).counts):
        view = expected[
            (slice(None), *(slice(c * b, c * b + b) for c, b in zip(corner, block, strict=True)))
        ]
        view[...] = shrink_by_svd(view.reshape(5, -1), threshold, 0.5).reshape(view.shape)
    shrunk = backend.to_device(series)
    backend.work_bytes = 10_000  # several chunks
    backend.shrink_blocks(shrunk, Tiling(grid, block, shift), threshold, 0.5)
    assert error(backend.to_host(shrunk), np.roll(expected, shift, axes)) < tolerance(dtype)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(3, 4, 5), (2, 2, 3, 2), (4, 3)])
def test_differences_and_their_adjoint(backend, shape, periodic):
    differences = Differences(0.7, periodic)
    for axis, expected in enumerate(difference_matrices(shape, 0.7, periodic)):

        def adjoint(field, out, axis=axis):
            out.fill(0)
            backend.add_difference_adjoint(field, out, axis, differences)

        forward = as_matrix(
            lambda x, out, axis=axis: backend.difference(x, out, axis, differences), shape, backend
        )
        assert error(forward, expected) < 1e-14
        assert error(as_matrix(adjoint, shape, backend), expected.T) < 1e-14


@pytest.mark.parametrize("p", EXPONENTS)
def test_descent_follows_the_gradient_of_the_huber_cost(backend, p):
    shape, differences = (3, 2, 4, 5), Differences(0.7, space_weight=1.2)
    x, direction, share = noise(*shape), noise(*shape, seed=1), backend.xp.empty(shape, float)

    def cost(point):
        return backend.to_host(
            backend.gradient_shares(backend.to_device(point), share, differences, 4.0, p)
        )

    slope = (cost(x + 1e-6 * direction) - cost(x - 1e-6 * direction)) / 2e-6
    cost(x)
    moved, zero = (backend.xp.zeros(shape, complex) for _ in range(2))
    backend.descend(backend.to_device(x), moved, zero, share, differences, 1.0, Stride(zero, 0, 1))
    assert np.vdot(x - backend.to_host(moved), direction).real == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("frames", [2, 5])
def test_fourier_solve_is_exact(backend, frames, periodic):
    shape = (frames, 3, 4)
    diagonal = np.abs(noise(*shape)) + 0.01
    transform = np.kron(
        np.eye(frames), np.kron(*(np.fft.fft(np.eye(n), norm="ortho") for n in shape[1:]))
    )
    in_time = difference_matrices(shape, 1, periodic)[0]
    system = transform.conj().T @ np.diag(diagonal.ravel()) @ transform + 2.5 * in_time.T @ in_time
    solve = backend.fourier_solve(backend.to_device(diagonal), shape[1:], 2.5, periodic)
    assert error(as_matrix(solve, shape, backend), np.linalg.inv(system)) < 1e-12


PHI = {
    "rational": lambda x, a: x / (1 + a * x / 2),
    "log": lambda x, a: np.log1p(a * x) / a,
    "arctan": lambda x, a: 2 / (a * 3**0.5) * (np.arctan((1 + 2 * a * x) / 3**0.5) - np.pi / 6),
    "laplace": lambda x, a: (1 - np.exp(-a * x)) / a,
}


@pytest.mark.parametrize("a", [1e-3, 0.4, 0.665])
@pytest.mark.parametrize("penalty", CONCAVE_PENALTIES)
def test_concave_gains_give_the_minimiser(backend, penalty, a):
    y, candidates = np.array([0, 1, 1.51, 2, 3, 9]), np.linspace(0, 9, 90001)
    costs = (y[:, None] - candidates) ** 2 / 2 + 1.5 * PHI[penalty](candidates, a)
    gains, total = map(
        backend.to_host, backend.concave_gains(backend.to_device(y**2), 1.5, a, penalty)
    )
    assert gains * y == pytest.approx(candidates[costs.argmin(axis=1)], abs=1e-4)
    assert total == pytest.approx(1.5 * PHI[penalty](gains * y, a).sum())


@pytest.mark.parametrize("real", [False, True])
def test_patches_are_matched_gathered_and_put_back(backend, real):
    image = noise(13, 11).real.copy() if real else noise(13, 11)
    image[8:11, 5:8] = image[1:4, 2:5] + 1e-3
    references, windows = (
        backend.to_device(np.array(v)) for v in ([1 * 11 + 2, 10 * 11 + 8], [0, 0])
    )
    origins = backend.match_patches(
        backend.to_device(image), PatchSearch(references, windows, (11, 9), 3, 99)
    )
    assert backend.to_host(origins)[0, :2].tolist() == [1 * 11 + 2, 8 * 11 + 5]
    groups = PatchGroups.indexed(origins, 3, image.size, backend.xp)
    stack, means = backend.gather_patches(backend.to_device(image), groups)
    assert error(backend.to_host(stack[0, 0] + means[0]), image[1:4, 2:5].ravel()) < 1e-14
    total, coverage = backend.xp.zeros(image.shape, image.dtype), backend.xp.zeros(image.shape)
    backend.add_patches(total, coverage, stack, means, groups)
    assert error(backend.to_host(total / coverage), image) < 1e-14


def test_patches_are_tracked_through_shifts_and_changes_of_contrast(backend):
    picture, shifts = np.abs(noise(20, 18)), [(2, -1), (1, 0), (0, 0), (-1, 2), (-3, 2)]
    guide = np.array([(1 + t) * np.roll(picture, shift, (0, 1)) for t, shift in enumerate(shifts)])
    tracking = PatchTracking(backend.to_device(np.array([7 * 18 + 5])), 2, 6, 3)
    origins = backend.to_host(backend.track_patches(backend.to_device(guide), tracking))
    assert origins[0].tolist() == [(t * 20 + 7 + y) * 18 + 5 + x for t, (y, x) in enumerate(shifts)]


def test_a_patchs_pixels_become_frames(backend):
    image, stack = noise(2, 7, 9), backend.xp.empty((9, 2, 2, 3), complex)
    backend.patch_planes(backend.to_device(image), stack, (5, 1))
    patch = image[1][np.ix_([1, 2, 3], [7, 8, 0])]
    assert (backend.to_host(stack)[:, 1, 1, 2] == patch.ravel()).all()


def test_haar_bands_are_orthogonal(backend):
    series = backend.to_device(original := noise(2, 7, 6))
    series, bands = series.copy(), backend.xp.empty((4, 2, 3, 3), complex)
    backend.haar_bands(series, bands, (1, 1))
    assert np.linalg.norm(backend.to_host(bands)) == pytest.approx(np.linalg.norm(original[:, 1:]))
    series[:, 1:] = 0
    backend.haar_bands(series, bands, (1, 1), back=True)
    assert error(backend.to_host(series), original) < 1e-14
