"""Finished maps, and what every model does to make them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.fitting.voxels import Voxels


@dataclass(frozen=True)
class Maps:
    """On the host, and (voxels,). A voxel that could not be fitted is NaN."""

    values: Mapping[str, HostArray]
    deviations: Mapping[str, HostArray]
    misfit: HostArray
    noise: HostArray  # its deviation, in the series' scale


@dataclass(frozen=True)
class CurveFit:
    """The fit of one curve, which is a region's mean."""

    curve: HostArray  # (frames,), as the model sees it: a magnitude, a concentration or a phase
    fitted: HostArray
    maps: Maps  # of that one curve


@dataclass(frozen=True, kw_only=True)
class Plan(ABC):
    """A model with its times and settings, which have been checked. That needs no images."""

    units: Mapping[str, str]  # of the maps that it makes, by name
    axis: HostArray  # what varies from frame to frame

    @abstractmethod
    def adapted(self, voxels: Voxels, backend: Backend) -> "Estimator":
        """With what only the series can tell, such as when a bolus arrives."""


@dataclass(frozen=True, kw_only=True)
class Estimator(Plan):
    axis_name: str = "time (s)"
    curve_name: str = "magnitude"
    notes: tuple[str, ...] = ()  # what it found out from the series
    warnings: tuple[str, ...] = ()

    def adapted(self, voxels: Voxels, backend: Backend) -> "Estimator":
        return self

    @abstractmethod
    def maps(self, voxels: Voxels, backend: Backend) -> Maps: ...

    def doubts(self, voxels: Voxels, maps: Maps, backend: Backend) -> list[str]:
        """What looks wrong with the finished `maps`."""
        if not any(np.isfinite(own).any() for own in maps.values.values()):
            return ["no voxel could be fitted. Check the model, its times and the mask"]
        if not np.isfinite(maps.noise).any():
            return [
                "the series has no frame to spare, so its noise is unknown. The deviations are NaN,"
                " and voxels of noise alone are not. Give --image-noise (noise= in Python)"
            ]
        return []

    @abstractmethod
    def mean_fit(self, region: Voxels, noise: float, backend: Backend) -> CurveFit:
        """`noise` is that of one of its voxels."""


def mean_curve(curves: HostArray) -> HostArray:
    """Of (frames, voxels), without those that hold a NaN. If all do, it is NaN."""
    whole = curves[:, np.isfinite(curves).all(axis=0)]
    return whole.mean(axis=1) if whole.size else np.full(len(curves), np.nan, curves.dtype)


def mean_of_known(region: Voxels) -> dict[str, HostArray]:
    """What is known of a region's voxels, such as their B1, as if it were one voxel."""
    return {name: mean_curve(own[None, region.numbers]) for name, own in region.known.items()}


def mean_in_phase(curves: HostArray) -> HostArray:
    """`mean_curve` of complex curves, each turned to the phase of what they have in common."""
    whole = np.where(np.isfinite(curves).all(axis=0), curves, 0)
    common = np.linalg.eigh(whole @ whole.conj().T)[1][:, -1]
    return mean_curve(curves * np.exp(-1j * np.angle(common.conj() @ whole)))
