"""Dynamic MRI and other reconstructions with nonconvex low-rank and sparse models."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cupyrecon.api.denoise import denoise_matrix
    from cupyrecon.api.fit import FitResult, fit
    from cupyrecon.api.general import solve
    from cupyrecon.api.maps import coil_maps
    from cupyrecon.api.mri import reconstruct
    from cupyrecon.api.register import register
    from cupyrecon.api.run import Progress, Result
    from cupyrecon.api.tuning import tune
    from cupyrecon.batching.runner import batch
    from cupyrecon.errors import CupyreconError, InputError, RunError
    from cupyrecon.fitting.model import SignalModel
    from cupyrecon.io.loading import load
    from cupyrecon.io.saving import save
    from cupyrecon.methods import NLRCS, KtSLR, LPlusS, Method, NonconvexCS, PlugAndPlay
    from cupyrecon.mri.acquisition import Acquisition
    from cupyrecon.mri.scan import Scan
    from cupyrecon.operators.general import Blur, Completion
    from cupyrecon.quality.figures import Quality, Retention
    from cupyrecon.solvers.driver import History
    from cupyrecon.toolbox.adjoints import check_adjoint
    from cupyrecon.toolbox.encoding import Encoding
    from cupyrecon.toolbox.shrinkage import shrink, shrink_blocks, shrink_singular_values
    from cupyrecon.toolbox.transforms import Differences, Warp, Wavelet

__version__ = "0.3.0"
__all__ = [
    "NLRCS",
    "Acquisition",
    "Blur",
    "Completion",
    "CupyreconError",
    "Differences",
    "Encoding",
    "FitResult",
    "History",
    "InputError",
    "KtSLR",
    "LPlusS",
    "Method",
    "NonconvexCS",
    "PlugAndPlay",
    "Progress",
    "Quality",
    "Result",
    "Retention",
    "RunError",
    "Scan",
    "SignalModel",
    "Warp",
    "Wavelet",
    "batch",
    "check_adjoint",
    "coil_maps",
    "denoise_matrix",
    "fit",
    "load",
    "reconstruct",
    "register",
    "save",
    "shrink",
    "shrink_blocks",
    "shrink_singular_values",
    "solve",
    "tune",
]

# Names are imported when first used, so that the command starts without NumPy.
_HOMES = {
    "api.denoise": "denoise_matrix",
    "api.fit": "FitResult fit",
    "api.general": "solve",
    "api.maps": "coil_maps",
    "api.mri": "reconstruct",
    "api.register": "register",
    "api.run": "Progress Result",
    "api.tuning": "tune",
    "batching.runner": "batch",
    "errors": "CupyreconError InputError RunError",
    "fitting.model": "SignalModel",
    "io.loading": "load",
    "io.saving": "save",
    "methods": "NLRCS KtSLR LPlusS Method NonconvexCS PlugAndPlay",
    "mri.acquisition": "Acquisition",
    "mri.scan": "Scan",
    "operators.general": "Blur Completion",
    "quality.figures": "Quality Retention",
    "solvers.driver": "History",
    "toolbox.adjoints": "check_adjoint",
    "toolbox.encoding": "Encoding",
    "toolbox.shrinkage": "shrink shrink_blocks shrink_singular_values",
    "toolbox.transforms": "Differences Warp Wavelet",
}


def _imported(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"cupyrecon.{module}"), name)
    raise AttributeError(f"module 'cupyrecon' has no attribute {name!r}")


if not TYPE_CHECKING:  # a checker would take any misspelt name for an Any
    __getattr__ = _imported


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
