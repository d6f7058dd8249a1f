"""Opening the files that hold plain arrays: BART, NumPy, MATLAB and HDF5."""

import functools
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.errors import InputError
from cupyrecon.io.readers import hdf5, matlab_nested
from cupyrecon.io.readers.cfl import read_cfl
from cupyrecon.io.readers.containers import Container, values_of, with_nested
from cupyrecon.io.readers.formats import RAW_READERS, format_of, reading, split_reference
from cupyrecon.resources import require_memory

IMAGE = "image"  # its name in the files that are written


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


def _open_hdf5(path: Path, *, matlab: bool) -> Container:
    def listed() -> dict[str, str]:
        with hdf5.open_hdf5(path) as file:
            return hdf5.nested_arrays(file, matlab=matlab)

    with hdf5.open_hdf5(path) as file:
        names = hdf5.numeric_names(file)
    get = functools.partial(hdf5.StoredArray, path, reverse=matlab)
    return with_nested(Container(path, "mat" if matlab else "hdf5", names, get), listed, get)


def open_container(path: Path) -> Container:
    kind = format_of(path)
    if kind in ("cfl", "npy"):
        read = read_cfl if kind == "cfl" else _read_npy
        return Container(path, kind, [""], lambda _: read(path))
    if kind == "npz":
        with zipfile.ZipFile(path) as archive:
            names = [n.removesuffix(".npy") for n in archive.namelist() if n.endswith(".npy")]
        return Container(path, kind, names, lambda name: _read_from_npz(path, name))
    if kind == "mat4":
        return _open_mat(path)
    if kind == "mat":
        listed = functools.partial(matlab_nested.nested_arrays, path)
        return with_nested(_open_mat(path), listed, matlab_nested.NestedArray.read)
    if kind in RAW_READERS:
        raise InputError(f"{path} is a scanner's raw file, not a file of arrays")
    return _open_hdf5(path, matlab=kind == "mat73")


def read_array(text: str, what: str) -> Any:
    """The whole of the array that FILE or FILE:VARIABLE names. Of an output, it is the image."""
    path, variable = split_reference(text)
    with reading(path):
        container = open_container(path)
        array = container.get(container.choose(variable, (IMAGE,), what, "FILE:VARIABLE"))
        return values_of(array)
