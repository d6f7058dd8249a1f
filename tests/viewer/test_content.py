import base64

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cupyrecon.io.writers.series import Series
from cupyrecon.mri.placement import Placement
from cupyrecon.viewer.content import content_of
from cupyrecon.viewer.reduction import Extent


@given(st.integers(1, 64), st.integers(1, 400), st.integers(1, 5000), st.integers(8, 1024))
def test_any_series_fits_and_what_is_lost_is_named(series, slices, frames, side):
    whole = Extent(series, slices, frames, side, side)
    kept = whole.within(2_000_000)
    assert kept.series * kept.slices * kept.frames * kept.side**2 <= 2_050_000
    assert (kept.losses(whole) is None) == (series * slices * frames * side**2 <= 2_000_000)


def test_single_echoes_are_played_and_pixels_keep_their_voxel_numbers():
    image = np.arange(12.0).reshape(1, 3, 4) - 5
    turned = ((1, 0, 0), (0, -1, 0), (0, 0, 1))
    parts = [
        (
            image * n,
            Placement(directions=turned, index={"echo": n}, protocol={"EchoTime": f"{2 * n}"}),
        )
        for n in (1, 2)
    ]
    content = content_of(Series.of(parts), [], 1000)
    assert (content["axis"]["name"], content["axis"]["values"]) == ("echo time (s)", [0.002, 0.004])
    (first, below, beside), scale = content["slices"][0]["voxels"], content["scale"]
    stored = np.frombuffer(base64.b64decode(content["series"][0]["slices"][0]), "<u2")
    values = scale["least"] + scale["step"] * stored.reshape(2, 4, 3)[0]
    wanted = [image[(0, *own)] for own in (first, below, beside)]
    np.testing.assert_allclose([values[0, 0], values[1, 0], values[0, 1]], wanted, atol=1e-3)


def test_what_is_no_series_or_no_page_is_refused(command, tmp_path):
    np.save(tmp_path / "a.npy", np.ones((2, 4, 4))), np.save(tmp_path / "b.npy", np.ones((5, 5)))
    assert "end in .html" in command("view", tmp_path / "a.npy", "-o", tmp_path / "a.npy", status=2)
    assert "grid is (4, 4)" in command(
        "view", tmp_path / "a.npy", "--map", tmp_path / "b.npy", status=2
    )
    assert "cannot read" in command("view", tmp_path / "none.nii", status=2)
    command("view", tmp_path / "a.npy")
    assert "exists" in command("view", tmp_path / "a.npy", status=2)
