"""Coil maps and a low-resolution series, estimated together from the centre of k-space.

It alternates, as JSENSE does (Ying and Sheng, 2007): a few steps of k-t SLR with the maps fixed,
then a linear fit of smooth maps with the series fixed. Every frame counts at its own contrast, and
no region needs to be sampled whole.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cupyrecon.backend.algebra import along_axes
from cupyrecon.backend.base import Backend
from cupyrecon.backend.map_prior import ErrorVariance
from cupyrecon.backend.tally import Tally, totals
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.calibration.basis import CosineBasis
from cupyrecon.calibration.centre import Centre
from cupyrecon.calibration.first_phase import first_phase
from cupyrecon.calibration.map_fit import MapFit
from cupyrecon.compat.pilots import Pilot
from cupyrecon.operators.base import LeastSquares
from cupyrecon.solvers.base import Continuation
from cupyrecon.solvers.momentum import Momentum
from cupyrecon.solvers.quadratic import still_start

_CONTINUATION = Continuation(factor=6, length=24)
_SERIES_STEPS, _START_STEPS = 3, 6
FIRST_ROUNDS = _CONTINUATION.length // _SERIES_STEPS
TRIAL_ROUNDS = 3  # enough to see that nothing lies outside the field of view
_MOST_ROUNDS = 32
_SETTLED = 0.001  # the maps' RMS change in a round; a ghost in the air fades only slowly
# Weakly regularised sensitivity maps fit both aliased tissues, which is a local minimum. So when
# unfolding, they start from the middle of the field of view, and are smoother in the first rounds.
_CLEAR_OF_FOLDS = 0.28  # fields of view from the centre
_FIRST_STIFFENING, _STIFF_ROUNDS = 300, 4
_FAINT_OUTSIDE = 0.7  # where both would do, this puts signal inside the field of view


class JointEstimate:
    """Maps with frequencies up to `highest` along each axis, improved round by round.

    `edges` says, by axis, where the scan's field of view ends within the centre's grid. Beyond
    them, the maps are multiplied by `outside`. With `by_frame`, each frame starts from a phase of
    its own, and not from the mean of all.
    """

    def __init__(
        self,
        centre: Centre,
        highest: Sequence[float],
        pilot: Pilot,
        backend: Backend,
        edges: Mapping[int, float] | None = None,
        outside: float = _FAINT_OUTSIDE,
        *,
        by_frame: bool = False,
    ) -> None:
        self.centre, self.backend, self.by_frame, self._rounds = centre, backend, by_frame, 0
        self.stiffening = 1.0  # a factor on the maps' smoothness, for the rounds still to come
        self._fit = MapFit(centre, CosineBasis(centre.fields, highest), backend)
        favour, clear = np.ones((2, *centre.grid), np.float32)
        for axis, edge in (edges or {}).items():
            out = np.abs(centre.places[axis] + 1e-6)
            np.moveaxis(favour, axis, 0)[out > edge] *= outside
            np.moveaxis(clear, axis, 0)[out > (_CLEAR_OF_FOLDS if centre.unfolded else edge)] = 0
        favour = np.concatenate([favour] * centre.slices)
        self._favour = backend.to_device(favour) if edges else None
        phase = first_phase(centre, by_frame=by_frame) * np.concatenate([clear] * centre.slices)
        start = backend.to_device(phase, np.complex64)
        start = backend.to_device(backend.xp.broadcast_to(start, centre.coil_images.shape[1:]))
        self._fit.plan(start, self._error(backend.to_device(np.float64(0))), learn=False)
        self._fit.improve(start)
        problem = self._problem()
        parts = pilot.method_for(problem).parts(problem)
        if not by_frame:
            pooled = centre.planned(backend.mean_frame(self._fit.transfer), self._maps, backend)
            problem = replace(problem, start=still_start(problem, pooled, _START_STEPS))
        self._solver = Momentum(problem, parts, _CONTINUATION, averaged=False)

    def _error(self, excess: Array, stiffening: float = 1.0) -> ErrorVariance:
        """That of one sample, if the misfit is this `excess` over the data's energy; times this
        `stiffening` and its own."""
        centre = self.centre
        scale = stiffening * self.stiffening / (len(centre.coil_images) * centre.samples)
        return ErrorVariance(excess, centre.energy, 1e-6 * centre.energy, scale)

    def _favoured(self, images: Array) -> Array:
        return images if self._favour is None else self.backend.multiply(self._favour, images)

    def _problem(self) -> LeastSquares:
        """That of the series, with the maps as they are now."""
        backend, centre, fit = self.backend, self.centre, self._fit
        self._unit_maps = backend.normalised(fit.maps, 1e-15)
        self._maps = backend.to_device(self._favoured(self._unit_maps))
        target = backend.multiply(self._maps[:, None], fit.coil_images, conjugate=True, sum_axis=0)
        return LeastSquares(
            backend,
            centre.planned(fit.transfer, self._maps, backend),
            target,
            energy=centre.energy / 2,
            norm=centre.norm * (1 + _FAINT_OUTSIDE**2) ** len(centre.unfolded),
            spectrum=None,
            scale=1.0,
        )

    def misfit(self) -> float:
        """‖W^½ (F(S x) − y)‖², as it stands."""
        return 2 * self._solver.problem.precise_misfit(self._solver.image())

    def _series(self) -> Array:
        return self._favoured(self._solver.image())

    def _round(self) -> None:
        for step in range(_SERIES_STEPS):
            self._solver.step(self._rounds * _SERIES_STEPS + step)
        series = self._series()
        if self._rounds < 3 or self._rounds % 4 == 0:
            early = max(0, 1 - self._rounds / _STIFF_ROUNDS) if self.centre.unfolded else 0
            x = self._solver.image()
            excess = self.backend.inner(x, self._solver.problem.misfit_factor(x), precise=True)
            self._fit.plan(series, self._error(excess, _FIRST_STIFFENING**early), learn=True)
        self._fit.improve(series)
        self._solver.problem = self._problem()
        self._rounds += 1

    def _turn_from(self, before: Array) -> float:
        """How far the maps have turned: the RMS of the angle's sine, weighted by the body.

        That is the length of their part across those `before`. In 1 − cos², rounding would show.
        """
        backend, series, across = self.backend, self._series(), self._unit_maps.copy()
        cosines = backend.multiply(before, across, conjugate=True, sum_axis=0)
        backend.add_product(across, cosines, before, -1.0)
        lost = backend.power(self._favoured(self._favoured(across)), 0)
        pairs = (backend.power(series, 0), lost), (series, series)
        turned, total = totals([Tally.of(backend.inner(*pair)) for pair in pairs], backend)
        return math.sqrt(turned / total)

    def advance(self, rounds: int = _MOST_ROUNDS) -> None:
        """Go on until `rounds` have been made in all, or the maps have settled."""
        while self._rounds < rounds:
            before = self._unit_maps
            self._round()
            if self._rounds > FIRST_ROUNDS and self._turn_from(before) < _SETTLED:
                return

    def power(self) -> HostArray:
        """The series' mean |x|²: (slices, *the centre's grid)."""
        series = self._series()
        power = self.backend.to_host(self.backend.power(series, 0)) / len(series)
        return np.asarray(self.centre.by_slice(power)[0])

    def share_outside(self, edges: Mapping[int, float]) -> float:
        """Of the series' energy: what lies beyond ±edge along any of these axes, and its blur."""
        centre, power = self.centre, self.power().sum(axis=0)
        inside = power
        for axis, edge in edges.items():
            inside = inside.compress(np.abs(centre.places[axis]) <= edge + centre.blur(axis), axis)
        return float(1 - inside.sum() / power.sum())

    def maps_at(self, places: Sequence[HostArray]) -> HostArray:
        """(coils, slices, *grid) at these places on each axis, where the field of view is ±0.5."""
        coefficients = self.backend.to_host(self._fit.coefficients).reshape(
            -1, self.centre.slices, *self._fit.basis.counts
        )
        waves = [wave.astype(np.complex64) for wave in self._fit.basis.waves(places)]
        return np.asarray(along_axes(coefficients, waves))
