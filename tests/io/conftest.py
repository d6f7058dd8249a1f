import pytest

import cupyrecon as cr
from tests.io.writers import write_ismrmrd


@pytest.fixture
def load(tmp_path):
    """Writes an ISMRMRD file, and opens it."""
    return lambda xml, readouts, **options: cr.load(
        write_ismrmrd(tmp_path / "scan.h5", xml, readouts), **options
    )
