"""Built-in test images."""

from collections.abc import Sequence

import numpy as np

from cupyrecon.backend.terms import HostArray

# Shepp and Logan's head with Toft's contrast: value, two half-axes, centre, and angle in degrees.
_HEAD = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def _ellipse_radius(
    size: int,
    wide: float,
    tall: float,
    x: float,
    y: float,
    degrees: float,
    *,
    window: tuple[slice, slice] = np.s_[:, :],
) -> HostArray:
    """1 on the ellipse's edge, in a square from −1 to 1 with y upwards."""
    axis = np.linspace(-1, 1, size)
    turned = (axis[window[1]] - x + 1j * (-axis[window[0], None] - y)) * np.exp(
        -1j * np.radians(degrees)
    )
    radius: HostArray = np.hypot(turned.real / wide, turned.imag / tall)
    return radius


def shepp_logan(size: int = 256) -> HostArray:
    layers = [value * (_ellipse_radius(size, *shape) <= 1) for value, *shape in _HEAD]
    return np.asarray(np.sum(layers, axis=0))


def bolus(time: float, arrival: float, width: float) -> float:
    """A gamma-variate first pass that peaks at 1, and the recirculation after it."""
    age = max(0.0, time - arrival) / width
    return float(age**3 * np.exp(3 * (1 - age)) + 0.25 * (1 - np.exp(-((age / 3) ** 2))))


Organ = tuple[float, ...]  # its value, and then its ellipse as in `_ellipse_radius`


def _painted(size: int, organs: Sequence[Organ]) -> HostArray:
    """Each organ covers those before it."""
    image = np.zeros((size, size), np.float32)
    for value, wide, tall, x, y, degrees in organs:
        # Edges are about a pixel wide, as partial volume makes them.
        sharpness = min(wide, tall) * size / 2.4
        reach = max(wide, tall) * (1 + 0.5 / sharpness)
        rows, columns = (
            slice(*np.searchsorted(np.linspace(-1, 1, size), [at - reach, at + reach]))
            for at in (-y, x)
        )
        radius = _ellipse_radius(size, wide, tall, x, y, degrees, window=(rows, columns))
        covered = image[rows, columns]
        covered += np.clip(0.5 + (1 - radius) * sharpness, 0, 1) * (value - covered)
    return image


def _around_heart(breath: float, lungs: float, liver: float) -> list[Organ]:
    """`breath` is how far the heart has moved up. The others say how much contrast has arrived."""
    places = np.random.default_rng(0).uniform(-0.5, 0.5, (14, 2))
    vessels = [(0.4 * np.sign(a) + 0.4 * a, 0.6 * b + breath / 2) for a, b in places]
    return [
        (0.45, 0.9, 0.74 + breath / 3, 0, 0, 0),  # fat
        (0.2, 0.84, 0.68 + breath / 3, 0, 0, 0),  # chest wall
        (0.03 + 0.08 * lungs, 0.3, 0.46 + breath, -0.45, 0.06, -10),
        (0.03 + 0.08 * lungs, 0.27, 0.46 + breath, 0.48, 0.02, 10),
        *[(0.12 + 0.3 * lungs, 0.018, 0.025, x, y, 0) for x, y in vessels],
        (0.25 + 0.15 * liver, 0.36, 0.18, -0.28, -0.4 + 1.3 * breath, -15),
    ]


_SPINE = (0.35, 0.09, 0.08, 0.05, -0.56, 0)


def perfusion_phantom(size: int = 128, frames: int = 60) -> HostArray:
    """A chest that breathes while contrast passes through the heart: (frames, size, size), real.

    The right ventricle fills first, then the left, then the muscle, except for one small defect.
    """
    series = np.zeros((frames, size, size), np.float32)
    for frame, image in enumerate(series):
        time = frame / frames
        breath = 0.03 * np.sin(2 * np.pi * frame / 7.3)
        right, left = bolus(time, 0.06, 0.12), bolus(time, 0.18, 0.16)
        muscle, liver = bolus(time, 0.28, 0.3), bolus(time, 0.35, 0.6)
        heart = [
            (0.15 + 0.85 * right, 0.2, 0.27, -0.14, 0.14 + breath, 20),  # right ventricle
            (0.17 + 0.2 * muscle, 0.25, 0.24, 0.13, 0.06 + breath, 0),  # myocardium
            (0.17 + 0.05 * muscle, 0.045, 0.07, 0.315, 0.02 + breath, -10),  # the defect
            (0.15 + 0.75 * left, 0.15, 0.145, 0.13, 0.06 + breath, 0),  # left ventricle
            (0.15 + 0.7 * bolus(time, 0.22, 0.17), 0.06, 0.06, 0.2, -0.42, 0),  # aorta
        ]
        image[...] = _painted(size, [*_around_heart(breath, right, liver), *heart, _SPINE])
    return series


def beating_chest(size: int, phase: float, inhaled: float, contrast: float = 0.0) -> HostArray:
    """At this share of a heartbeat from the R wave, and of a breath's depth from expiration."""

    def pulse(*knots: tuple[float, float]) -> float:
        level = np.interp(phase % 1, *np.transpose(knots))
        return float(np.sin(np.pi / 2 * level) ** 2)

    squeeze = pulse((0, 0), (0.36, 1), (0.62, 0.25), (0.82, 0.22), (1, 0))
    flow = pulse((0.04, 0), (0.2, 1), (0.7, 0))
    breath, blood = 0.03 - 0.09 * inhaled, 0.7 + 0.6 * contrast
    outer, inner, artery = 1 - 0.12 * squeeze, 1 - 0.38 * squeeze, 0.055 + 0.012 * flow
    heart = [
        (blood, 0.2 * (1 - 0.3 * squeeze), 0.27 * outer, -0.14 + 0.03 * squeeze, 0.14 + breath, 20),
        (0.2 + 0.1 * contrast, 0.25 * outer, 0.24 * outer, 0.13, 0.06 + breath, 0),  # myocardium
        (blood, 0.165 * inner, 0.16 * inner, 0.13, 0.06 + breath, 0),  # left ventricle
        (
            0.2,
            0.025,
            0.03,
            0.13 + 0.1 * inner,
            0.06 + breath - 0.05 * inner,
            0,
        ),  # a papillary muscle
        (blood, artery, artery, 0.2, -0.42, 0),  # aorta
    ]
    return _painted(size, [*_around_heart(breath, 0.3 + contrast, contrast), *heart, _SPINE])


# Of a head at 3 T: T1 in seconds, and proton density.
TISSUES = {
    "fat": (0.38, 1.0),
    "white matter": (0.85, 0.68),
    "grey matter": (1.35, 0.82),
    "fluid": (4.0, 1.0),
    "lesion": (1.8, 0.88),
}


def head_tissues(size: int) -> HostArray:
    """The share of each pixel that each of `TISSUES` fills: (tissues, size, size)."""
    turns = np.arange(18) * 2 * np.pi / 18
    folds = [(0.11, 0.035, 0.52 * np.cos(a), 0.7 * np.sin(a), np.degrees(a)) for a in turns]
    organs = [
        ("fat", (0.72, 0.92, 0, 0, 0)),
        ("skull", (0.68, 0.88, 0, 0, 0)),
        ("fluid", (0.64, 0.84, 0, 0, 0)),
        ("grey matter", (0.62, 0.81, 0, 0, 0)),
        ("white matter", (0.54, 0.73, 0, 0, 0)),
        *(("grey matter", fold) for fold in folds),
        *(("fluid", (0.8 * length, 0.008, *rest)) for length, _, *rest in folds),
        *(("grey matter", (0.07, 0.15, 0.22 * side, 0, 10 * side)) for side in (-1, 1)),
        *(("fluid", (0.045, 0.26, 0.08 * side, 0.05, -8 * side)) for side in (-1, 1)),
        *(("lesion", (r, r, 0.3 - 12 * r, -0.42, 0)) for r in (0.012, 0.025, 0.045)),
    ]
    return np.array(
        [_painted(size, [(own == name, *shape) for own, shape in organs]) for name in TISSUES]
    )
