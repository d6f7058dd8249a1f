"""Dynamic MRI and other reconstructions with nonconvex low-rank and sparse models."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cupyrecon.api.denoise import denoise_matrix
    from cupyrecon.api.general import solve
    from cupyrecon.api.mri import reconstruct
    from cupyrecon.api.run import Progress, Result
    from cupyrecon.api.tuning import tune
    from cupyrecon.batching.runner import batch
    from cupyrecon.errors import CupyreconError, InputError, RunError
    from cupyrecon.io.loading import load
    from cupyrecon.io.saving import save
    from cupyrecon.methods import NLRCS, KtSLR, LPlusS, NonconvexCS
    from cupyrecon.operators.general import Blur, Completion

__version__ = "0.1.0"
__all__ = [
    "NLRCS",
    "Blur",
    "Completion",
    "CupyreconError",
    "InputError",
    "KtSLR",
    "LPlusS",
    "NonconvexCS",
    "Progress",
    "Result",
    "RunError",
    "batch",
    "denoise_matrix",
    "load",
    "reconstruct",
    "save",
    "solve",
    "tune",
]

# Names are imported when first used, so that the command starts without NumPy.
_HOMES = {
    "api.denoise": "denoise_matrix",
    "api.general": "solve",
    "api.mri": "reconstruct",
    "api.run": "Progress Result",
    "api.tuning": "tune",
    "batching.runner": "batch",
    "errors": "CupyreconError InputError RunError",
    "io.loading": "load",
    "io.saving": "save",
    "methods": "NLRCS KtSLR LPlusS NonconvexCS",
    "operators.general": "Blur Completion",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"cupyrecon.{module}"), name)
    raise AttributeError(f"module 'cupyrecon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
