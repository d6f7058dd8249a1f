"""ISMRMRD images in HDF5."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.readers import hdf5
from cupyrecon.io.readers.ismrmrd_header import read_header
from cupyrecon.io.stored.images import Images, with_frame_times
from cupyrecon.io.writers.series import Quantity
from cupyrecon.mri.placement import SETTINGS, Placement, number_in
from cupyrecon.resources import require_memory

_GROUP = "dataset/image_0"


def holds_images(path: Path) -> bool:
    with hdf5.open_hdf5(path) as file:
        if hdf5.member(file, f"{_GROUP}/header") is not None:
            return True
        if hdf5.member(file, "dataset/xml") is not None:
            raise InputError("it holds raw data, not images. Use `cupyrecon recon`, with any --fit")
    return False


def _attributes(text: bytes) -> dict[str, str]:
    from defusedxml import ElementTree

    nodes = ElementTree.fromstring(text).iter("meta") if text.strip(b"\0 ") else ()
    return {node.findtext("name") or "": node.findtext("value") or "" for node in nodes}


def _placement(head: HostArray) -> Placement:
    directions = np.array([head[f"{axis}_dir"] for axis in ("read", "phase", "slice")], float)
    sizes = head["field_of_view"] / np.maximum(head["matrix_size"], 1)
    return Placement(
        voxel_size=tuple(sizes.tolist()) if sizes.all() else None,
        directions=tuple(map(tuple, directions.tolist())) if directions.any() else None,
        centre=tuple(head["position"].tolist()),
    )


def read_ismrmrd(path: Path) -> Images:
    with hdf5.open_hdf5(path) as file:
        heads, data, texts = (
            hdf5.member(file, f"{_GROUP}/{n}") for n in ("header", "data", "attributes")
        )
        require_memory(3 * data.size * data.dtype.itemsize, "reading it")
        heads, data, attributes = heads[:], data[:], [_attributes(text) for text in texts[:]]
        xml = hdf5.member(file, "dataset/xml")
        venc = () if xml is None else read_header(hdf5.read_string(xml)).venc
    if data.shape[1] > 1:
        raise InputError(f"its images have {data.shape[1]} channels. Combine the coils first")
    images = (data["real"] + 1j * data["imag"] if data.dtype.names else data)[:, 0].transpose(
        0, 3, 2, 1
    )
    frame = heads["repetition"].astype(int) * (int(heads["phase"].max()) + 1) + heads["phase"]
    counters = (heads["set"], heads["contrast"], heads["slice"], frame)
    places = tuple(np.unique(own, return_inverse=True)[1] for own in counters)
    shape = tuple(int(own.max()) + 1 for own in places)
    if len(set(zip(*places, strict=True))) < len(heads) or np.prod(shape) > 16 * len(heads):
        raise InputError("its images are not told apart by set, contrast, slice and frame")
    grid = images.shape[1:] if images.shape[3] > 1 else images.shape[1:3]
    values = np.zeros((*shape, *grid), images.dtype)
    values[places] = images.reshape(-1, *grid)
    settings = {key: np.full((*shape[:2], shape[3]), np.nan) for key in SETTINGS}
    for key, own in settings.items():
        own[places[0], places[1], places[3]] = [number_in(a, key) or np.nan for a in attributes]
    placements = [replace(_placement(heads[places[2] == n][0]), venc=venc) for n in range(shape[2])]
    # Stamps that start at 0 are this package's, in ms. A scanner's count in a unit of its own.
    first = heads[(places[0] == 0) & (places[1] == 0) & (places[2] == 0)]
    if not first["acquisition_time_stamp"][0]:
        times = first["acquisition_time_stamp"] / 1000
        placements = [with_frame_times(own, times) for own in placements]
    is_map = "Units" in attributes[0]
    quantity = (
        Quantity(attributes[0].get("ImageComments", ""), attributes[0]["Units"]) if is_map else None
    )
    return Images(values, placements, settings=settings, quantity=quantity)
