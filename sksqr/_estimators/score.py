"""R² from sums that add, so that a Dask array's targets and predictions are never gathered."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from .._input.data import make_reader
from .._rows.reader import Matrix
from .._runtime.jit import Floats
from .._runtime.warn import warn


@dataclass(frozen=True)
class Scatter:
    """Weighted sums over some rows, for each target."""

    n_rows: int
    weight: float
    mean: Floats
    total: Floats  # Of the squares about the mean.
    residual: Floats  # Of the squares about the predictions.

    def __add__(self, other: "Scatter") -> "Scatter":
        a, b = (self, other) if self.weight >= other.weight else (other, self)
        weight, gap = a.weight + b.weight, b.mean - a.mean
        step = gap * (b.weight / weight if weight else 0.0)
        total = a.total + b.total + a.weight * step * gap
        return Scatter(a.n_rows + b.n_rows, weight, a.mean + step, total, a.residual + b.residual)

    def r2(self) -> float:
        """Follow `sklearn.metrics.r2_score`, also for a constant target and a single row."""
        if not self.weight:
            raise ValueError("There is nothing to score: X has no rows, or all weights are zero.")
        if self.n_rows < 2:
            warn("R² is not well-defined with less than two samples.", UndefinedMetricWarning)
            return np.nan
        unexplained = np.sign(self.residual)
        np.divide(self.residual, self.total, out=unexplained, where=self.total > 0)
        return float(1 - unexplained.mean())


def scatter(predicted: Matrix, y: Any, sample_weight: Any) -> Scatter:
    reader = make_reader(predicted, y, sample_weight, 0)
    y, weight = reader.y, reader.total_weight
    if y.shape != predicted.shape:
        raise ValueError(f"y has {y.shape[1]} targets, but the model has {predicted.shape[1]}.")
    weights = np.ones(len(y)) if reader.weights is None else reader.weights
    mean = np.zeros(y.shape[1])
    if weight:
        start = y[weights.argmax()]  # This makes the mean of a constant exact.
        mean = start + weights @ (y - start) / weight
    return Scatter(len(y), weight, mean, weights @ (y - mean) ** 2, weights @ (y - predicted) ** 2)
