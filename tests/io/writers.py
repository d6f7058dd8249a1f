"""Writing input files as other programs do, without the package's own code."""

import h5py
import numpy as np

_INDEX = (
    "kspace_encode_step_1 kspace_encode_step_2 average slice contrast phase repetition set segment"
)
_COUNTS = (
    "number_of_samples active_channels discard_pre discard_post center_sample encoding_space_ref"
    " trajectory_dimensions"
)
HEAD = np.dtype(
    [("flags", "<u8"), ("acquisition_time_stamp", "<u4"), ("physiology_time_stamp", "<u4", 3)]
    + [(name, "<u2") for name in _COUNTS.split()]
    + [("sample_time_us", "<f4")]
    + [(name, "<f4", 3) for name in ("position", "read_dir", "phase_dir", "slice_dir")]
    + [("idx", [(name, "<u2") for name in _INDEX.split()] + [("user", "<u2", 8)])]
)
RECORD = np.dtype(
    [("head", HEAD), ("traj", h5py.vlen_dtype("<f4")), ("data", h5py.vlen_dtype("<f4"))]
)


def readout(data, line=0, flags=(), traj=None, **fields):
    """One ISMRMRD record from samples (coils, samples)."""
    head = np.zeros((), HEAD)
    head["active_channels"], head["number_of_samples"] = data.shape
    head["flags"], head["center_sample"] = (
        sum(1 << (flag - 1) for flag in flags),
        data.shape[1] // 2,
    )
    head["trajectory_dimensions"] = 0 if traj is None else traj.shape[1]
    for name, value in {"kspace_encode_step_1": line, **fields}.items():
        (head["idx"] if name in HEAD["idx"].names else head)[name] = value
    points = np.array([] if traj is None else traj, "<f4").ravel()
    return head, points, np.ascontiguousarray(data, "<c8").view("<f4").ravel()


def header(
    encoded,
    recon=None,
    encoded_fov=None,
    recon_fov=None,
    centre=None,
    trajectory="cartesian",
    extra="",
):
    """By default pixels are 2 mm, in slices of 5 mm."""

    def space(name, matrix, fov):
        sizes, lengths = (*matrix, 1)[:3], (*(fov or [2 * n for n in matrix]), 5)[:3]
        triples = [
            "".join(f"<{a}>{v}</{a}>" for a, v in zip("xyz", values, strict=True))
            for values in (sizes, lengths)
        ]
        return (
            f"<{name}><matrixSize>{triples[0]}</matrixSize><fieldOfView_mm>{triples[1]}"
            f"</fieldOfView_mm></{name}>"
        )

    limits = (
        f"<kspace_encoding_step_1><center>{encoded[1] // 2 if centre is None else centre}</center>"
        "</kspace_encoding_step_1>"
    )
    return (
        f'<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{extra}'
        "<encoding>"
        f"{space('encodedSpace', encoded, encoded_fov)}"
        f"{space('reconSpace', recon or encoded, recon_fov)}"
        f"<encodingLimits>{limits}</encodingLimits><trajectory>{trajectory}</trajectory>"
        "</encoding></ismrmrdHeader>"
    )


def vendor(name):
    inner = f"<systemVendor>{name}</systemVendor>"
    return f"<acquisitionSystemInformation>{inner}</acquisitionSystemInformation>"


def write_ismrmrd(path, xml, readouts, group="dataset"):
    """Any other `group` is added to the file."""
    records = np.empty(len(readouts), RECORD)
    for index, record in enumerate(readouts):
        records[index] = record
    with h5py.File(path, "w" if group == "dataset" else "a") as file:
        file.create_dataset(f"{group}/data", data=records, chunks=(1,), maxshape=(None,))
        if xml is not None:
            file.create_dataset(f"{group}/xml", data=[xml.encode()], dtype=h5py.vlen_dtype(bytes))
    return path


def lines_of(kspace, mask=True, **fields):
    """The readouts of (frames, coils, readout, line), where `mask` (frames, 1, line) is true."""
    taken = np.broadcast_to(mask, (len(kspace), 1, kspace.shape[3]))[:, 0]
    return [readout(kspace[t, :, :, y], y, repetition=t, **fields) for t, y in np.argwhere(taken)]


def spokes_of(kspace, traj=None, **fields):
    """The readouts of (frames, coils, spokes, samples), with their lines counted in each frame."""
    return [
        readout(
            kspace[t, :, s], s, traj=None if traj is None else traj[t, s], repetition=t, **fields
        )
        for t, s in np.ndindex(len(kspace), kspace.shape[2])
    ]


def write_mat73(path, **arrays):
    """A dict is a struct, and a list a cell."""

    def put(name, value):
        if isinstance(value, dict):
            for field, own in value.items():
                put(f"{name}/{field}", own)
        elif isinstance(value, list):
            targets = [put(f"#refs#/{name.replace('/', '')}{n}", v) for n, v in enumerate(value)]
            file.create_dataset(name, data=[[t.ref] for t in targets], dtype=h5py.ref_dtype)
            file[name].attrs["MATLAB_class"] = np.bytes_("cell")
        else:
            stored = np.ascontiguousarray(np.atleast_2d(value).T)
            pair = [("real", stored.real.dtype), ("imag", stored.real.dtype)]
            file[name] = stored.view(pair) if np.iscomplexobj(stored) else stored
        return file[name or "/"]

    with h5py.File(path, "w", userblock_size=512) as file:
        put("", arrays)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def write_bart(stem, array, dimensions):
    """`dimensions` gives the BART dimension of each axis."""
    shape = [
        dict(zip(dimensions, array.shape, strict=True)).get(d, 1)
        for d in range(max(dimensions) + 1)
    ]
    stem.with_suffix(".hdr").write_text(
        f"# Dimensions\n{' '.join(map(str, shape))} \n# Creator\nBART\n"
    )
    array.transpose(np.argsort(dimensions)).astype("<c8").ravel("F").tofile(
        stem.with_suffix(".cfl")
    )
    return stem.with_suffix(".cfl")


def read_bart(stem):
    shape = [int(n) for n in stem.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(stem.with_suffix(".cfl"), "<c8").reshape(shape, order="F")
