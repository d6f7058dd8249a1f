import pytest

import cupyrecon as cr
from cupyrecon import resources


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (cr.KtSLR, "p_rank", 1.5),
        (cr.KtSLR, "rank_weight", -1),
        (cr.KtSLR, "tv_weight", float("nan")),
        (cr.KtSLR, "block", 1),
        (cr.KtSLR, "iterations", 2.5),
        (cr.KtSLR, "iterations", True),
        (cr.KtSLR, "iterations", "1.000"),
        (cr.KtSLR, "quality", "good"),
        (cr.KtSLR, "periodic_time", "perhaps"),
        (cr.KtSLR, "beta_growth", 0.5),
        (cr.LPlusS, "sparse_in", "space"),
        (cr.NonconvexCS, "p", 2),
        (cr.NonconvexCS, "threshold", 0),
        (cr.NLRCS, "stride", 7),
        (cr.NLRCS, "group", 1),
    ],
)
def test_a_value_out_of_range_is_refused_by_name(kind, name, value):
    with pytest.raises(cr.InputError, match=f"^{name} must be"):
        kind(**{name: value})


def test_values_are_read_from_text():
    assert cr.KtSLR(block="4, 8", p_rank="0.1", noise="auto", periodic_time="Yes") == cr.KtSLR(
        block=[4, 8], p_rank=0.1, periodic_time=True
    )
    assert cr.KtSLR(block="none").block is None


def test_threads_and_memory_honour_cgroup_limits(monkeypatch, tmp_path):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "own").write_text("0::/job/step\n")
    (tmp_path / "job" / "cpu.max").write_text("50000 100000\n")
    (tmp_path / "job" / "memory.max").write_text("1000\n")
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "own")
    monkeypatch.delenv("CUPYRECON_THREADS", raising=False)
    assert (resources.usable_threads(), resources.available_memory()) == (1, 0)
