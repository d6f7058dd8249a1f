"""The messages that go back to a client: a series' images, and texts."""

import io
from collections.abc import Iterator
from typing import Any

import ismrmrd
import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.io.readers.ismrmrd_records import ACQUISITION_HEAD
from cupyrecon.io.writers.dicom_pixels import BRIGHTEST, magnitudes
from cupyrecon.io.writers.ismrmrd import image_facts, image_heads, stored_runs
from cupyrecon.io.writers.series import Series

Message = tuple[HostArray, dict[str, Any], HostArray]  # head, attributes, (1, z, y, x) values


def text_message(severity: str, text: str) -> str:
    """Consoles and Gadgetron's client read the severity from the first word."""
    return f"{severity:<8}{text}".encode(errors="replace").decode()


def closing_with(error: str | None) -> bytes:
    with ismrmrd.ProtocolSerializer(stream := io.BytesIO()) as serializer:
        if error:
            serializer.serialize(text_message("ERROR", error))
    return stream.getvalue()


def _complex(series: Series) -> Iterator[Message]:
    frames = (frame for run in stored_runs(series) for frame in run)
    return zip(image_heads(series)[:, None], image_facts(series), frames, strict=True)


def _for_console(series: Series) -> Iterator[Message]:
    """Whole numbers on one scale, as in DICOM output; and a volume as its planes."""
    pixels = magnitudes(series)
    shared = {
        "DataRole": "Image",
        "ImageProcessingHistory": "CUPYRECON",
        "ImageComments": pixels.attributes["ImageComments"],
        # Not RescaleSlope: the window would then be in the data's scale, and must be whole numbers.
        "MagnitudeStep": pixels.attributes["RescaleSlope"][0],
        "WindowCenter": (BRIGHTEST + 1) // 2,
        "WindowWidth": BRIGHTEST + 1,
        "Keep_image_geometry": 1,  # or a console turns the image as it would its own
    }
    for head, facts, values in _complex(series):
        head["data_type"], head["image_type"] = ismrmrd.DATATYPE_USHORT, ismrmrd.IMTYPE_MAGNITUDE
        if head["read_dir"].any():
            facts["ImageRowDir"] = head["read_dir"][0].tolist()
            facts["ImageColumnDir"] = head["phase_dir"][0].tolist()
        depth = values.shape[1]
        normal = head["slice_dir"] if head["slice_dir"].any() else np.array([0, 0, 1])
        for z in range(depth):
            plane = head.copy()
            plane["matrix_size"][0, 2] = 1
            plane["field_of_view"][0, 2] /= depth
            plane["position"] += (z - depth // 2) * plane["field_of_view"][0, 2] * normal
            plane["slice"] = plane["slice"] * depth + z
            yield plane, shared | facts, pixels.stored(values[:, z : z + 1])


def image_messages(
    series: Series, first_readout: bytes, number: int, name: str | None, *, for_console: bool
) -> Iterator[ismrmrd.Image]:
    """One for each frame of each slice, with the head that ISMRMRD output gives it.

    The series has this `number`, and a `name` unless it is the image itself.
    """
    readout = np.frombuffer(first_readout, ACQUISITION_HEAD)
    for index, (head, facts, values) in enumerate(
        (_for_console if for_console else _complex)(series)
    ):
        for shared in ("measurement_uid", "patient_table_position"):
            head[shared] = readout[shared]
        head["image_series_index"], head["image_index"] = number, (index + 1) % 2**16
        if name:
            facts["SequenceDescriptionAdditional"] = name
        image = ismrmrd.Image(head.tobytes(), meta=ismrmrd.Meta(facts))
        image.data[...] = values
        yield image
