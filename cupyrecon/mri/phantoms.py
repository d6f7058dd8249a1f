"""Built-in test images."""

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
    size: int, wide: float, tall: float, x: float, y: float, degrees: float
) -> HostArray:
    """1 on the ellipse's edge, in a square from −1 to 1 with y upwards."""
    axis = np.linspace(-1, 1, size)
    turned = (axis - x + 1j * (-axis[:, None] - y)) * np.exp(-1j * np.radians(degrees))
    radius: HostArray = np.hypot(turned.real / wide, turned.imag / tall)
    return radius


def shepp_logan(size: int = 256) -> HostArray:
    layers = [value * (_ellipse_radius(size, *shape) <= 1) for value, *shape in _HEAD]
    return np.asarray(np.sum(layers, axis=0))


def _bolus(time: float, arrival: float, width: float) -> float:
    """A gamma-variate first pass that peaks at 1, and the recirculation after it."""
    age = max(0.0, time - arrival) / width
    return float(age**3 * np.exp(3 * (1 - age)) + 0.25 * (1 - np.exp(-((age / 3) ** 2))))


def perfusion_phantom(size: int = 128, frames: int = 60) -> HostArray:
    """A chest that breathes while contrast passes through the heart: (frames, size, size), real.

    The right ventricle fills first, then the left, then the muscle, except for one small defect.
    """
    series = np.zeros((frames, size, size), np.float32)
    texture = np.random.default_rng(0).uniform(-0.5, 0.5, (14, 2))
    for frame, image in enumerate(series):
        time = frame / frames
        breath = 0.03 * np.sin(2 * np.pi * frame / 7.3)
        right, left = _bolus(time, 0.06, 0.12), _bolus(time, 0.18, 0.16)
        muscle, liver = _bolus(time, 0.28, 0.3), _bolus(time, 0.35, 0.6)
        organs = [
            (0.45, 0.9, 0.74 + breath / 3, 0, 0, 0),  # fat
            (0.2, 0.84, 0.68 + breath / 3, 0, 0, 0),  # chest wall
            (0.03 + 0.08 * right, 0.3, 0.46 + breath, -0.45, 0.06, -10),  # lungs
            (0.03 + 0.08 * right, 0.27, 0.46 + breath, 0.48, 0.02, 10),
            *[
                (
                    0.12 + 0.3 * right,
                    0.018,
                    0.025,
                    0.5 * np.sign(a) + 0.4 * a - 0.1 * np.sign(a),
                    0.6 * b + breath / 2,
                    0,
                )
                for a, b in texture
            ],  # vessels
            (0.25 + 0.15 * liver, 0.36, 0.18, -0.28, -0.4 + 1.3 * breath, -15),  # liver
            (0.15 + 0.85 * right, 0.2, 0.27, -0.14, 0.14 + breath, 20),  # right ventricle
            (0.17 + 0.2 * muscle, 0.25, 0.24, 0.13, 0.06 + breath, 0),  # myocardium
            (0.17 + 0.05 * muscle, 0.045, 0.07, 0.315, 0.02 + breath, -10),  # the defect
            (0.15 + 0.75 * left, 0.15, 0.145, 0.13, 0.06 + breath, 0),  # left ventricle
            (0.15 + 0.7 * _bolus(time, 0.22, 0.17), 0.06, 0.06, 0.2, -0.42, 0),  # aorta
            (0.35, 0.09, 0.08, 0.05, -0.56, 0),  # spine
        ]
        for value, *shape in organs:
            # Edges are about a pixel wide, as partial volume makes them.
            cover = np.clip(
                0.5 + (1 - _ellipse_radius(size, *shape)) * min(shape[:2]) * size / 2.4, 0, 1
            )
            image += cover * (value - image)
    return series
