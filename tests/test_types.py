"""What a type checker sees of the package, and the types that callers build."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import small_scan

SCRIPT = """
from typing import Any, assert_type

import numpy as np
from numpy.typing import NDArray

import cupyrecon as cr

Images = NDArray[np.complex64]


class Tensor:
    ndim: int
    shape: tuple[int, ...]

    def __len__(self) -> int: ...  # type: ignore[empty-body]
    def __float__(self) -> float: ...  # type: ignore[empty-body]


def watch(progress: cr.Progress) -> bool:
    return progress.iteration > 3


def run(x: Images, t: Tensor, method: cr.Method, earlier: cr.Result) -> cr.History:
    A = cr.Encoding(x.shape, sens=cr.coil_maps(x))
    assert_type(A.solve(A.normal(A.adjoint(A(x)))), Images)
    assert_type(cr.shrink(cr.shrink_singular_values(cr.shrink_blocks(x, 1), 1), 0.5), Images)
    assert_type(A.solve(cr.shrink_blocks(t, t), ridge=t), Tensor)
    assert_type(cr.coil_maps(x), Images)
    assert_type(cr.denoise_matrix(x), Images)
    assert_type(cr.solve(A, x, method=cr.PlugAndPlay(cr.shrink, sigma=0.1)).image, Images)
    assert_type(cr.reconstruct(x, method=method, callback=watch).parts["sparse"], Images)
    assert_type(cr.reconstruct(t, method=earlier.params).sens, Tensor | None)
    assert_type(cr.reconstruct(cr.Scan.of([cr.Acquisition(t, mask=x)])).image, Tensor)
    for part in cr.load("scan.h5"):
        assert_type(cr.reconstruct(part).image, NDArray[Any])
    cr.shrinc  # type: ignore[attr-defined]
    return earlier.history
"""


@pytest.mark.peers
def test_an_arrays_kind_passes_through_a_strict_check(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--strict", script]
    run = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_a_scan_is_built_from_arrays_and_saved_as_its_slices(tmp_path):
    given = small_scan()[1]
    scan = cr.Scan.of(cr.Acquisition(given.kspace * n, sens=given.sens) for n in (1, 2))
    results = [cr.reconstruct(part, method=cr.KtSLR(iterations=2)) for part in scan]
    assert isinstance(results[0].history, cr.History)
    cr.save(tmp_path / "out.npy", results)
    assert np.allclose(np.load(tmp_path / "out.npy")[1], 2 * results[0].image, atol=1e-4)
    with pytest.raises(cr.InputError, match="Acquisition"):
        cr.Scan.of([given.kspace])
