"""With TINY_BENCHMARKS=1 in the environment, every script runs at a tiny size.

That shows that it still works, and measures nothing. It then needs no public data.
"""

import math
import os
from typing import TypeVar

T = TypeVar("T")

IS_TINY = os.environ.get("TINY_BENCHMARKS") == "1"


def sized(full: T, tiny: T) -> T:
    return tiny if IS_TINY else full


def least_gain(decibels: float) -> float:
    """For a step of a search. A tiny search ends after its first round."""
    return sized(decibels, math.inf)
