import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.bench.papers.baselines import SoftThresholding, VariableSplitting
from cupyrecon.bench.papers.hu import exact_settings
from tests.helpers import error


@pytest.mark.parametrize(
    "method",
    [
        VariableSplitting(**exact_settings(0.5, None, solver="mm", iterations=200)),
        SoftThresholding(**exact_settings(1, None, rank_weight=1e-4, iterations=200)),
    ],
    ids=["splitting", "soft thresholding"],
)
def test_each_of_hus_baselines_completes_a_matrix(method):
    rng = np.random.default_rng(0)
    matrix, known = np.outer(*rng.uniform(1, 2, (2, 20))), rng.random((20, 20)) < 0.7
    result = cr.solve(cr.Completion(known), matrix * known, method=method, precision="double")
    assert error(result.image, matrix) < 0.01
