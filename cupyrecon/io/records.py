"""The JSON record beside each output, and parameter files."""

import datetime
import platform
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import cupyrecon
from cupyrecon.api.run import Result
from cupyrecon.errors import InputError
from cupyrecon.io.text import read_versioned
from cupyrecon.methods import Method, as_method

RECORD, PARAMETERS = "cupyrecon record", "cupyrecon parameters"
VERSIONS = {RECORD: 1, PARAMETERS: 1}


def software_versions() -> dict[str, str]:
    """Of this package, Python, and the numerical libraries that are in use."""
    libraries = {
        name: sys.modules.get(name) for name in ("numpy", "scipy", "finufft", "cupy", "cufinufft")
    }
    loaded = {
        name: str(getattr(module, "__version__", ""))
        for name, module in libraries.items()
        if module
    }
    return {"cupyrecon": cupyrecon.__version__, "python": platform.python_version(), **loaded}


def now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def make_record(
    source: Path, settings: Mapping[str, Any], results: Sequence[Result], seconds: float
) -> dict[str, Any]:
    parts = [
        {
            "index": dict(result.placement.index),
            "params": dict(result.params),
            "iterations": len(result.history),
            "stopped_by": result.stopped_by,
            "residual": result.residual,
            "warnings": list(result.warnings),
            "seconds": round(result.seconds, 3),
            **({"gating": result.gating} if result.gating else {}),
        }
        for result in results
    ]
    return {
        "format": RECORD,
        "version": VERSIONS[RECORD],
        "input": str(source),
        "settings": dict(settings),
        "warnings": list(dict.fromkeys(line for result in results for line in result.warnings)),
        "parts": parts,
        "versions": software_versions(),
        "finished": now(),
        "seconds": round(seconds, 3),
    }


def parameter_file(method: Method) -> dict[str, Any]:
    """Automatic values are left out, so that each scan still finds its own."""
    params = {
        name: value
        for name, value in method.as_params().items()
        if value is not None or name == "block"
    }
    return {"format": PARAMETERS, "version": VERSIONS[PARAMETERS], "params": params}


def read_params(path: Path) -> dict[str, Any]:
    """The method's parameters in a parameter file, or in the record of an earlier run."""
    content = read_versioned(path, VERSIONS)
    try:
        params = (content["parts"][0] if content["format"] == RECORD else content)["params"]
        as_method(params := dict(params))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError(f'{path} must have its parameters in an object named "params"') from None
    return params
