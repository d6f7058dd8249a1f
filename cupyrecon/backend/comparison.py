"""Holding one backend's result to another's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.tally import Tally, totals
from cupyrecon.backend.terms import Array, HostArray, real_dtype


@dataclass(frozen=True)
class Prepared:
    """`call` runs a step, which writes to the `changed` arrays and may return more."""

    call: Callable[[], Any]
    changed: list[Array]
    comparable: Callable[[list[HostArray]], list[HostArray]] = (
        list  # what of its outputs must agree
    )

    def outputs(self, backend: Backend) -> list[HostArray]:
        returned = self.call()
        extra = [] if returned is None else returned if isinstance(returned, tuple) else [returned]
        return self.comparable(
            [
                totals([value], backend) if isinstance(value, Tally) else on_host(value).copy()
                for value in (*self.changed, *extra)
            ]
        )


def disagreement(outputs: list[HostArray], reference: list[HostArray]) -> float:
    """The largest relative error among the outputs; infinite if any is not a number."""
    errors = [
        np.linalg.norm((ours - theirs).ravel()) / np.linalg.norm(theirs.ravel().astype(complex))
        for ours, theirs in zip(outputs, reference, strict=True)
    ]
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


def allowed_disagreement(dtype: DTypeLike) -> float:
    return 3e-4 if real_dtype(dtype) == np.float32 else 1e-11
