"""A field map from the phases of a slice's echoes, which are a · exp(−2πi f · TE)."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.calibration.basis import blurred
from cupyrecon.calibration.coarse import as_plain_series
from cupyrecon.mri.field_maps import filled
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.pooling import pooled_frames
from cupyrecon.mri.problem import pose
from cupyrecon.prepare import prepared_parts
from cupyrecon.solvers.quadratic import START_STEPS, conjugate_gradients

_ECHO_TIME = "EchoTime"
_MOST_ECHOES = 6  # later ones add little but noise
_BLUR = 1.5  # voxels. It steadies the phase against noise and aliasing
_TRIED = 8  # frequencies, for each turn of phase that the echoes' whole span can tell
_AIR = 0.02  # of the power in bright tissue. Below it the phase is noise


@dataclass(frozen=True)
class Echo:
    seconds: float
    scan: ScanPart  # of one frame, with the slice's maps

    @property
    def polarity(self) -> bool:
        times = np.asarray(self.scan.physics.sample_times)
        return bool(times.flat[-1] > times.flat[0])


def _echoes_in(part: ScanPart) -> Iterator[Echo]:
    """Frames with the same echo time are pooled."""
    frames = len(part.kspace)
    if (times := part.placement.settings(frames).get(_ECHO_TIME)) is None:
        return
    for seconds in np.unique(times)[:_MOST_ECHOES]:
        own = times == seconds
        frame = replace(part, physics=part.physics.of_frames(np.flatnonzero(own)[:1]))
        pooled = pooled_frames(as_plain_series(frame if own.sum() == 1 else part), own - 1, 1)
        yield Echo(float(seconds), pooled)


def echoes_of(scan: ScanPart, backend: Backend) -> list[Echo]:
    """The first few of a calibrated scan's slice, in its first set; none unless it has several.

    Eddy currents give reversed readouts a phase of their own, so those count only if they must.
    """
    found: dict[float, Echo] = {}
    first_set = None
    for part in prepared_parts(scan, backend):
        first_set = part.placement.index.get("set", 0) if first_set is None else first_set
        if part.placement.index.get("set", 0) != first_set or len(found) >= _MOST_ECHOES:
            break
        part = replace(part.on_wider_grid(scan.grid), sens=scan.sens)
        found |= {echo.seconds: echo for echo in _echoes_in(part)}
    echoes = [found[seconds] for seconds in sorted(found)]
    alike = [echo for echo in echoes if echo.polarity == echoes[0].polarity]
    return alike if len(alike) > 1 else echoes * (len(echoes) > 1)


def period_of(echoes: list[Echo]) -> float:
    """In Hz. Frequencies this far apart give the two closest echoes the same phase."""
    return float(1 / np.diff([echo.seconds for echo in echoes]).min())


def _image(echo: Echo, field: HostArray | None, backend: Backend) -> HostArray:
    """(slices, *grid), in the data's scale, deblurred by `field`."""
    times = np.asarray(echo.scan.physics.sample_times)
    scan = echo.scan.with_physics(field_map=field, sample_times=times - times.mean())
    posed = pose(scan, backend, np.complex64)
    x = conjugate_gradients(posed.problem.normal, posed.problem.target, None, START_STEPS, backend)
    sets = backend.to_host(posed.to_sets(x))[0]
    return np.asarray(sets[:: len(sets) // scan.slices], complex)


def measured_field(echoes: list[Echo], guess: HostArray | None, backend: Backend) -> HostArray:
    """The frequency within half a period of `guess`, or of 0, at which the echoes add up best."""
    times = np.array([echo.seconds for echo in echoes])
    images = np.array([_image(echo, guess, backend) for echo in echoes])
    if guess is not None:
        images *= np.exp(2j * np.pi * np.multiply.outer(times, guess))
    images /= np.abs(images).max()
    voxels, period = [np.arange(n) for n in images.shape[2:]], period_of(echoes)
    pairs = list(itertools.combinations(range(len(times)), 2))
    gaps = np.array([times[b] - times[a] for a, b in pairs])
    products = np.array([images[a].conj() * images[b] for a, b in pairs])
    products = blurred(products, voxels, voxels, _BLUR)
    tried = period * np.fft.fftfreq(_TRIED * round(period * gaps.max()))
    agreement = np.tensordot(np.exp(2j * np.pi * np.outer(tried, gaps)), products, 1).real
    field = tried[agreement.argmax(axis=0)]
    # What is left of each pair's phase is now small, and is fitted by least squares.
    left = np.angle(products * np.exp(2j * np.pi * np.multiply.outer(gaps, field)))
    weights = np.abs(products)
    field -= np.tensordot(gaps, weights * left, 1) / (
        2 * np.pi * np.tensordot(gaps**2, weights, 1) + 1e-30
    )
    field[weights[0] < _AIR * np.quantile(weights[0], 0.9)] = np.nan
    field += 0 if guess is None else guess
    return np.stack(
        [filled(own) if np.isfinite(own).any() else np.zeros(own.shape) for own in field]
    )
