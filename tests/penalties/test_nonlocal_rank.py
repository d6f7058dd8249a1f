import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cupyrecon.backend import NumpyBackend
from cupyrecon.operators.transforms import Identity
from cupyrecon.penalties.nonlocal_rank import NonlocalLowRank
from tests.helpers import error, noise


@given(
    grid=st.tuples(st.integers(4, 40), st.integers(4, 16)),
    stride=st.integers(1, 4),
    reach=st.integers(1, 6),
    iteration=st.integers(0, 3),
)
def test_chunks_do_not_change_the_result(grid, stride, reach, iteration):
    def shrunk(work_bytes):
        backend, field = NumpyBackend(), noise(1, 1, *grid)
        backend.work_bytes = work_bytes
        penalty = NonlocalLowRank(Identity(backend), 1, 0, 4, 5, stride, reach, 1, 0, False)
        penalty.shrink(field, 0.5, iteration)
        return field

    whole = shrunk(1 << 30)
    assert not np.array_equal(whole, noise(1, 1, *grid))
    assert error(shrunk(9000), whole) < 1e-12
