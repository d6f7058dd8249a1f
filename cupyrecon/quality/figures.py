"""The figures of a result: as objects, in words, and as they stand in a record."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray

ONE_FRAME, BRIEF, LASTING, STILL = "one frame", "brief", "lasting", "still"
_IN_WORDS = {
    ONE_FRAME: "change of one frame",
    BRIEF: "change over a fifth of the series",
    LASTING: "change that lasts",
    STILL: "spot",
}
_DIGITS = 4  # that a record keeps


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


@dataclass(frozen=True)
class Retention:
    """How much of a small lesion's contrast survives the reconstruction, as `probe=True` finds it.

    Known lesions l are added to the scan's k-space, and it is solved again. If the magnitude image
    changes by d, the share that is kept is ⟨d, l⟩ / ⟨l, l⟩: 1 if all survives, and 0 if nothing.

    share: that of all the lesions together. `float(retention)` gives it too.
    shares: that of each kind, by its width in pixels and its duration: "one frame", "brief" (a
        fifth of the series) or "lasting". In a single image the duration is "still".

    >>> import cupyrecon as cr
    >>> retention = cr.Retention(0.84, {(3, "one frame"): 0.71})
    >>> float(retention), retention.shares[3, "one frame"]
    (0.84, 0.71)
    >>> print(retention)
    small lesions keep about 85% of their contrast
      a 3-pixel change of one frame keeps about 70%
    """

    share: float
    shares: Mapping[tuple[int, str], float]

    def __float__(self) -> float:
        return self.share

    def __str__(self) -> str:
        def about(share: float) -> str:
            return f"about {5 * round(20 * share)}%"  # the probe is no more exact than that

        kinds = (
            f"  a {pixels}-pixel {_IN_WORDS[duration]} keeps {about(share)}"
            for (pixels, duration), share in self.shares.items()
        )
        return "\n".join([f"small lesions keep {about(self.share)} of their contrast", *kinds])


@dataclass(frozen=True, eq=False)
class Quality:
    """How far to trust an image: `result.quality`. Printing it gives the figures in words.

    acceleration: the image's voxels over the samples that one coil took, in all frames. Along a
        non-Cartesian readout, samples that are closer than the grid's count as one.
    snr: the image's RMS over the thermal noise in one k-space sample. That is the SNR of a fully
        sampled scan's plain FFT, over the whole field of view. None if no noise can be measured.
    misfit: for each frame, the RMS of A x − y over its samples, divided by the RMS of y over all
        frames' samples. It has the shape of the image's time axes, and is 0 in an empty frame. A
        frame that stands out is one whose data contradict each other, as after motion.
    retention: with `probe=True`, how much of a small lesion survives. Otherwise None.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> series = np.zeros((8, 32, 32), np.float32)
    >>> series[:, 8:24, 10:22] = np.linspace(1, 2, 8)[:, None, None]  # a block that brightens
    >>> mask = (np.arange(32) + np.arange(8)[:, None, None]) % 2 == 0  # every other line
    >>> quality = cr.reconstruct(cr.Encoding(series.shape, mask=mask)(series), mask=mask).quality
    >>> quality.acceleration, quality.misfit.shape, quality.retention
    (2.0, (8,), None)
    """

    acceleration: float
    snr: float | None
    misfit: HostArray = field(repr=False)
    retention: Retention | None = None

    def __str__(self) -> str:
        figures = [f"acceleration {self.acceleration:.1f}"]
        if self.snr is not None:
            figures.append(f"SNR {self.snr:.{0 if self.snr >= 10 else 1}f}")
        figures.append(f"misfit {typical(self.misfit):.1%}")
        if self.misfit.size > 1:
            worst = frame_name(int(self.misfit.argmax()), self.misfit.shape)
            figures[-1] += f" in a typical frame and {self.misfit.max():.1%} in frame {worst}"
        return "\n".join([", ".join(figures), *([str(self.retention)] if self.retention else [])])


def typical(misfit: HostArray) -> float:
    """The median over the frames that are not empty."""
    return float(np.median(misfit[misfit > 0])) if misfit.any() else 0.0


def frame_name(frame: int, time_shape: tuple[int, ...]) -> str:
    """Its index in the image: a number, or with two time axes a pair."""
    index = tuple(map(int, np.unravel_index(frame, time_shape)))
    return str(index if len(index) > 1 else frame)


def as_entry(quality: Quality) -> dict[str, Any]:
    """For a JSON file."""
    retention = quality.retention and {
        "share": _rounded(quality.retention.share),
        "shares": [
            {"pixels": pixels, "duration": duration, "share": _rounded(share)}
            for (pixels, duration), share in quality.retention.shares.items()
        ],
    }
    return {
        "acceleration": _rounded(quality.acceleration),
        "snr": quality.snr and _rounded(quality.snr),
        "misfit": np.vectorize(_rounded)(quality.misfit).tolist(),
        "retention": retention,
    }


def from_entry(entry: Mapping[str, Any]) -> Quality:
    """The inverse of `as_entry`."""
    retention = None
    if probed := entry["retention"]:
        shares = {(own["pixels"], own["duration"]): own["share"] for own in probed["shares"]}
        retention = Retention(probed["share"], shares)
    return Quality(entry["acceleration"], entry["snr"], np.array(entry["misfit"]), retention)
