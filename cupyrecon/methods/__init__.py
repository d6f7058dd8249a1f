"""The methods: one file for each paper."""

from collections.abc import Mapping
from typing import Any

from cupyrecon.errors import InputError
from cupyrecon.methods.base import Method
from cupyrecon.methods.ktslr import KtSLR
from cupyrecon.methods.lpluss import LPlusS
from cupyrecon.methods.nlrcs import NLRCS
from cupyrecon.methods.nonconvex_cs import NonconvexCS
from cupyrecon.methods.plug_and_play import PlugAndPlay
from cupyrecon.parameters import require_known, suggestion

__all__ = [
    "METHODS",
    "NLRCS",
    "KtSLR",
    "LPlusS",
    "Method",
    "NonconvexCS",
    "PlugAndPlay",
    "as_method",
]

# Those that the command and files can name. A denoiser is code, so PlugAndPlay is for Python only.
METHODS: dict[str, type[Method]] = {m.name: m for m in (KtSLR, LPlusS, NonconvexCS, NLRCS)}
RUN_FACTS = ("backend", "edition", "precision", "scale")  # in a result's params, but no method's


def as_method(method: Method | Mapping[str, Any] | None) -> Method:
    """A method, from itself or from a mapping such as `Result.params`. None is the default."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, Mapping | None):
        raise InputError(f"method must be such as KtSLR(), or a result's params; not {method!r}")
    values = {name: value for name, value in (method or {}).items() if name not in RUN_FACTS}
    name = str(values.pop("method", KtSLR.name))
    spellings = {known.replace("-", ""): kind for known, kind in METHODS.items()}
    if name == PlugAndPlay.name:
        if "denoiser" not in values:
            raise InputError(
                f"{name} needs a denoiser. In Python, pass method=PlugAndPlay(denoiser)"
            )
        spellings["plugandplay"] = PlugAndPlay
    if not (
        kind := spellings.get(name.lower().replace("-", "").replace("_", "").replace("+", "plus"))
    ):
        raise InputError(f"there is no method {name!r}. {suggestion(name, METHODS)}")
    require_known(values, kind.names(), f"{kind.name} has no parameter")
    return kind(**values)
