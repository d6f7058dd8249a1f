"""Chartrand (2009): the Shepp-Logan phantom from 9 and 10 lines."""

from cupyrecon.api.mri import reconstruct
from cupyrecon.api.run import Progress
from cupyrecon.backend.base import Backend
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.papers.common import Findings, Row
from cupyrecon.methods import NonconvexCS
from cupyrecon.mri.phantoms import shepp_logan
from cupyrecon.mri.sampling import lines_through_centre
from cupyrecon.operators.cartesian import centred_fft

TEN_LINES = {1: 6.8, 0.5: 50.5, 0: 50.3, -0.5: 50.0}
_TRACE_EVERY = 50


def recover(
    lines: int, method: NonconvexCS, backend: Backend, precision: str = "single"
) -> tuple[float, float, tuple[list[float], list[float]]]:
    """The quality in dB, the seconds taken, and the quality by iteration."""
    truth, mask = shepp_logan(256), lines_through_centre(lines, 256)
    trace: tuple[list[float], list[float]] = ([], [])

    def follow(at: Progress) -> None:
        if at.iteration % _TRACE_EVERY == 0:
            trace[0].append(at.iteration)
            trace[1].append(ser_db(at.image, truth))

    kspace = centred_fft(truth, (0, 1)) * mask
    result = reconstruct(
        kspace, mask=mask, method=method, backend=backend, precision=precision, callback=follow
    )
    return ser_db(result.image, truth), result.seconds, trace


def phantom(backend: Backend) -> Findings:
    single, seconds, curve = recover(9, NonconvexCS(p=-0.5), backend)
    double, _, long_curve = recover(9, NonconvexCS(p=-0.5), backend, "double")
    rows = [
        Row("9 lines, p = −½", f"{single:.1f} dB", "51.0 dB", single >= 51),
        Row("its time", f"{seconds:.1f} s", "66.5 s", seconds <= 3),
        Row("the same in double precision", f"{double:.0f} dB", "200 dB", double >= 200),
    ]
    curves = {"9 lines": curve, "9 lines, double precision": long_curve}
    for p, printed in TEN_LINES.items():
        quality, _, curves[f"10 lines, p = {p}"] = recover(
            10, NonconvexCS(p=p, reweighted=True), backend
        )
        met = quality >= printed if p < 1 else None  # the convex case is there to fail
        rows.append(
            Row(f"10 lines, reweighted, p = {p}", f"{quality:.1f} dB", f"{printed} dB", met)
        )
    return Findings("Chartrand: Shepp-Logan, 256²", rows, ("iteration", "dB"), dict(curves))


experiments = {"phantom": phantom}
