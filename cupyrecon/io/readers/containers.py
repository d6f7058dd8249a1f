"""Files that hold plain arrays: which format a file is, and the arrays in it by name."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.errors import CupyreconError, InputError, TooLargeError
from cupyrecon.io.readers import hdf5
from cupyrecon.io.readers.cfl import pair_of, read_cfl
from cupyrecon.parameters import suggestion
from cupyrecon.resources import require_memory

SCAN_SUFFIXES = (".cfl", ".dat", ".h5", ".hdf5", ".mat", ".mrd", ".npy", ".npz")
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK": "npz",
    b"MATLAB 7.3": "mat73",
    b"MATLAB": "mat",
    b"\x89HDF": "hdf5",
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in any error. The format libraries raise all sorts on a damaged one."""
    try:
        yield
    except CupyreconError as error:
        if path.stem in str(error):
            raise
        raise type(error)(f"{path}: {error}") from error
    except MemoryError as error:
        raise TooLargeError(f"{path} does not fit in memory") from error
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
        raise InputError(
            f"{path} is damaged or truncated: {error or type(error).__name__}"
        ) from error


def format_of(path: Path) -> str:
    """By the file's first bytes, where the format has a signature."""
    if path.suffix.lower() in (".cfl", ".hdr") or (
        not path.is_file() and pair_of(path)[1].exists()
    ):
        return "cfl"
    with path.open("rb") as stream:
        start = stream.read(16)
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    if start and path.suffix.lower() == ".dat":
        return "twix"
    if start and path.suffix.lower() in (".h5", ".hdf5", ".mrd"):
        return "hdf5"  # its signature may follow a block of the user's
    raise InputError(
        f"{path} is {'in no known format' if start else 'empty'}. These are read:"
        f" {', '.join(SCAN_SUFFIXES)}"
    )


@dataclass(frozen=True)
class Container:
    """`get` returns something with `shape` and `dtype` that is read when it is sliced."""

    path: Path
    format: str
    names: list[str]
    get: Callable[[str], Any]

    def named(self, *patterns: str) -> list[str]:
        return [n for n in self.names if any(re.fullmatch(p, n, re.IGNORECASE) for p in patterns)]

    def choose(self, wanted: str | None, patterns: tuple[str, ...], what: str, option: str) -> str:
        """The array that was asked for; or else the only one, or the only one with a usual name."""
        if wanted is not None:
            if wanted not in self.names and not (self.format == "hdf5" and "/" in wanted):
                raise InputError(
                    f"{self.path} has no array {wanted!r}. {suggestion(wanted, self.names)}"
                )
            return wanted
        found = self.names if len(self.names) == 1 else self.named(*patterns)
        if len(found) != 1:
            held = ", ".join(found or self.names) or "no array of numbers"
            raise InputError(
                f"it is unclear what is {what} in {self.path}, which holds {held}. Name it with"
                f" {option}"
            )
        return found[0]


def _require_whole_npy(stream: Any, size: int, name: str) -> int:
    version = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise InputError(f"{name} holds Python objects. Pickles are never loaded")
    if (claimed := math.prod(shape) * dtype.itemsize) > (held := size - stream.tell()):
        raise InputError(
            f"{name} is truncated: its header describes {claimed} bytes, but it holds {held}"
        )
    return int(claimed)


def _read_npy(path: Path) -> Any:
    with path.open("rb") as stream:
        if not _require_whole_npy(stream, path.stat().st_size, str(path)):
            raise InputError(f"{path} holds an empty array")
    return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))


def _read_from_npz(path: Path, name: str) -> Any:
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as stream:
        size = archive.getinfo(f"{name}.npy").file_size
        require_memory(_require_whole_npy(stream, size, name), f"reading {name}")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def _open_mat(path: Path) -> Container:
    from scipy.io import loadmat, whosmat

    others = ("cell", "char", "function", "object", "opaque", "struct")
    shapes = {name: shape for name, shape, kind in whosmat(path) if kind not in others}

    def get(name: str) -> Any:
        require_memory(24 * math.prod(shapes[name]), f"reading {name}")
        values = loadmat(path, variable_names=[name])[name]
        return values.toarray() if hasattr(values, "toarray") else values

    return Container(path, "mat", list(shapes), get)


def open_container(path: Path) -> Container:
    kind = format_of(path)
    if kind in ("cfl", "npy"):
        read = read_cfl if kind == "cfl" else _read_npy
        return Container(path, kind, [""], lambda _: read(path))
    if kind == "npz":
        with zipfile.ZipFile(path) as archive:
            names = [n.removesuffix(".npy") for n in archive.namelist() if n.endswith(".npy")]
        return Container(path, kind, names, lambda name: _read_from_npz(path, name))
    if kind == "mat":
        return _open_mat(path)
    if kind == "twix":
        raise InputError(f"{path} is a raw Siemens file, not a file of arrays")
    with hdf5.open_hdf5(path) as file:
        names = hdf5.numeric_names(file)
    matlab = kind == "mat73"
    return Container(
        path, "mat" if matlab else kind, names, lambda n: hdf5.StoredArray(path, n, reverse=matlab)
    )


def split_reference(text: str) -> tuple[Path, str | None]:
    """FILE or FILE:VARIABLE. A file whose own name has a colon is still a file."""
    file, colon, variable = text.rpartition(":")
    if colon and not Path(text).exists() and Path(file).suffix.lower() in SCAN_SUFFIXES:
        return Path(file), variable
    return Path(text), None


def read_array(text: str, what: str) -> Any:
    """The whole of the array that FILE or FILE:VARIABLE names."""
    path, variable = split_reference(text)
    with reading(path):
        container = open_container(path)
        array = container.get(container.choose(variable, (), what, "FILE:VARIABLE"))
        return array[(slice(None),) * len(array.shape)]
