"""How values become DICOM's whole numbers, and the attributes that give them back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.io.writers.series import Series

BRIGHTEST = 4095
# A map's values take up half of the signed numbers. NaN is the padding value, at twice the largest
# value and negative, so that a viewer that ignores padding shows nothing plausible there.
_LARGEST, PADDING = 16383, -32768
_UCUM = {"": "1", "a.u.": "[arb'U]", "a.u./s": "[arb'U]/s", "a.u.*s": "[arb'U].s", "1/min": "/min"}


def decimals(values: Any) -> list[str]:
    """The format allows 16 characters for each."""
    return [f"{value + 0:.8g}" for value in np.atleast_1d(values)]


@dataclass(frozen=True)
class Pixels:
    stored: Callable[[HostArray], HostArray]  # of one image
    bits: int
    attributes: dict[str, Any]


def _rescaled(slope: float, intercept: float, unit: str, low: float, high: float) -> dict[str, Any]:
    """The window runs from `low` to `high`."""
    return {
        "RescaleSlope": decimals(slope),
        "RescaleIntercept": decimals(intercept),
        "RescaleType": unit or "US",
        "WindowCenter": decimals((low + high) / 2),
        "WindowWidth": decimals(high - low or 1),
        "VOILUTFunction": "LINEAR_EXACT",  # the usual one takes no width below 1
    }


def magnitudes(series: Series) -> Pixels:
    peak = float(max(np.abs(run).max() for key in series.parts for run in series.runs(key)))
    step = float(decimals(peak / BRIGHTEST or 1.0)[0])
    attributes = _rescaled(step, 0, "", 0, peak) | {
        "ImageType": ["DERIVED", "PRIMARY", "OTHER"],
        "ImageComments": f"One step of pixel value is {step:.8g} in the data's scale",
    }
    return Pixels(lambda image: np.rint(np.abs(image) / step).astype(np.uint16), 12, attributes)


def phases() -> Pixels:
    step = 2 * np.pi / BRIGHTEST
    attributes = _rescaled(step, -np.pi, "rad", -np.pi, np.pi)
    attributes["ImageType"] = ["DERIVED", "PRIMARY", "P", "PHASE"]
    return Pixels(
        lambda image: np.rint((np.angle(image) + np.pi) / step).astype(np.uint16), 12, attributes
    )


def _real_world(name: str, unit: str, step: float) -> list[Any]:
    from pydicom import Dataset

    code, mapping = Dataset(), Dataset()
    code.CodeValue, code.CodingSchemeDesignator = _UCUM.get(unit, unit)[:16], "UCUM"
    code.CodeMeaning = unit[:64] or "no units"
    mapping.MeasurementUnitsCodeSequence = [code]
    mapping.LUTExplanation, mapping.LUTLabel = name[:64], name[:16]
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -_LARGEST)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", _LARGEST)
    mapping.RealWorldValueIntercept, mapping.RealWorldValueSlope = 0.0, step
    return [mapping]


def quantities(series: Series) -> Pixels:
    assert series.quantity is not None
    (name, unit), values = series.quantity, series.whole()
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    step = float(decimals(np.abs(values).max() / _LARGEST or 1.0)[0])

    def stored(image: HostArray) -> HostArray:
        return np.where(np.isfinite(image), np.rint(image / step), PADDING).astype(np.int16)

    attributes = _rescaled(step, 0, unit[:64], *np.quantile(values, [0.01, 0.99])) | {
        "ImageType": ["DERIVED", "PRIMARY", "OTHER"],
        "SeriesDescription": f"cupyrecon {series.quantity.label}"[:45] + ", not for diagnosis",
        "RealWorldValueMappingSequence": _real_world(name, unit, step),
    }
    return Pixels(stored, 16, attributes)
