"""Sparsity under a transform. With the gradient as the transform, it is total variation."""

from dataclasses import dataclass

from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array, squared
from cupyrecon.penalties.base import Penalty


class Sparsity(Penalty):
    """On the lengths of the vectors (G x)[:, i]: Hu, Lingala and Jacob (2012), equation 17."""

    def shrink(self, field: Array, threshold: float, iteration: int) -> Tally:
        return Tally.of(self.backend.shrink_vectors(field, field, threshold, self.p))


@dataclass(frozen=True)
class ReweightedSparsity(Penalty):
    """Soft thresholding by τ · (τ/|v|)^(1−p), with |v| held for `period` iterations.

    This is the second algorithm in Chartrand (2009).
    """

    period: int

    def shrink(self, field: Array, threshold: float, iteration: int) -> Tally:
        xp = self.backend.xp
        if iteration % self.period == 0:
            lengths = xp.sqrt(squared(field).sum(axis=0))
            self.memory["shares"] = (threshold / xp.maximum(lengths, threshold)) ** (1 - self.p)
        thresholds = threshold * self.memory["shares"]
        field *= 1 / thresholds
        self.backend.shrink_vectors(field, field, 1.0, 1.0)
        field *= thresholds
        return Tally.of((thresholds * xp.sqrt(squared(field).sum(axis=0))).sum())
