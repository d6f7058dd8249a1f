"""A small plot of misfit by frame, as SVG for the batch report."""

from collections.abc import Sequence

import numpy as np

from cupyrecon.backend.terms import HostArray

_LEFT, _TOP, _WIDTH, _HEIGHT = 44, 8, 176, 70  # of the axes, in pixels


def misfit_plot(misfits: Sequence[HostArray]) -> str:
    """One line for each part, and a dot on the worst frame. Nothing for single images."""
    curves = [misfit.ravel() for misfit in misfits if misfit.size > 1]
    if not curves:
        return ""
    worst, last = max(curves, key=np.max), max(map(len, curves)) - 1
    top, bottom, right = max(float(worst.max()), 1e-3), _TOP + _HEIGHT, _LEFT + _WIDTH

    def place(frame: int, misfit: float) -> tuple[str, str]:
        return f"{_LEFT + _WIDTH * frame / last:.1f}", f"{bottom - _HEIGHT * misfit / top:.1f}"

    def line(curve: HostArray) -> str:
        points = (",".join(place(frame, misfit)) for frame, misfit in enumerate(curve) if misfit)
        kind = "worst" if curve is worst else "other"
        return f'<polyline class="{kind}" points="{" ".join(points)}"/>'

    x, y = place(int(worst.argmax()), worst.max())
    return (
        f'<svg width="{right + 8}" height="{bottom + 18}" role="img" aria-label="misfit by frame">'
        f'<polyline class="other" points="{_LEFT},{_TOP} {_LEFT},{bottom} {right},{bottom}"/>'
        f'{"".join(map(line, curves))}<circle cx="{x}" cy="{y}" r="3"/>'
        f'<text x="{_LEFT - 5}" y="{_TOP + 4}" text-anchor="end">{top:.1%}</text>'
        f'<text x="{_LEFT - 5}" y="{bottom}" text-anchor="end">0</text>'
        f'<text x="{_LEFT}" y="{bottom + 14}">frame 0</text>'
        f'<text x="{right}" y="{bottom + 14}" text-anchor="end">{last}</text></svg>'
    )
