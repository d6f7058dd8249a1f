"""Which format a file is, and naming the file in whatever goes wrong with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cupyrecon.errors import CupyreconError, InputError, TooLargeError
from cupyrecon.io.readers import hdf5, mrd2
from cupyrecon.io.readers.cfl import pair_of
from cupyrecon.io.readers.mrd_stream import open_mrd_stream, starts_a_stream
from cupyrecon.io.readers.other_vendors import HEAD_BYTES, PHILIPS, refuse_other_vendors
from cupyrecon.io.readers.twix import open_twix

SCAN_SUFFIXES = (".cfl", ".dat", ".h5", ".hdf5", ".mat", ".mrd", ".npy", ".npz")
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK": "npz",
    b"MATLAB 7.3": "mat73",
    b"MATLAB": "mat",
    b"\x89HDF": "hdf5",
    mrd2.SIGNATURE: "mrd 2",
}
# The formats that hold only raw readouts. HDF5 may hold those, or plain arrays.
RAW_READERS = {"twix": open_twix, "mrd stream": open_mrd_stream, "mrd 2": mrd2.open_mrd2}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in any error. The format libraries raise all sorts on a damaged one."""
    try:
        yield
    except CupyreconError as error:
        names = (path.name, *(file.name for file in pair_of(path)))
        if any(name in str(error) for name in names):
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
    if path.is_dir():
        refuse_other_vendors(path, b"")
    with path.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    start = head[:16]
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    refuse_other_vendors(path, head)
    suffix = path.suffix.lower() if start else ""
    if suffix == ".mat":
        return "mat4"  # which has no signature
    if suffix in (".h5", ".hdf5", ".mrd") and hdf5.is_hdf5(path):
        return "hdf5"  # its signature follows a block of the user's
    if suffix == ".dat" and start[6:8] not in (b"<?", b"<i"):  # or else it is a stream's header
        return "twix"
    if starts_a_stream(start, is_named_so=suffix == ".mrd"):
        return "mrd stream"
    raise InputError(
        f"{path} is {'in no known format' if start else 'empty'}. These are read:"
        f" {', '.join(SCAN_SUFFIXES)}"
        + ". If it is a Philips file, convert it with philips_to_ismrmrd"
        * (suffix in PHILIPS)
    )


def split_reference(text: str) -> tuple[Path, str | None]:
    """FILE or FILE:VARIABLE. A file whose own name has a colon is still a file."""
    file, colon, variable = text.rpartition(":")
    if colon and not Path(text).exists() and Path(file).suffix.lower() in SCAN_SUFFIXES:
        return Path(file), variable
    return Path(text), None
