"""The pass over the rows: a function of one chunk, whose results add."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._input.data import make_reader
from .._kernels.dd import DD
from .._kernels.powers import ldexp
from .._rows.blocks import Block, Operand
from .._rows.reader import Span
from .._rows.routes import for_compensated
from .._runtime import threads
from .._runtime.jit import Floats, Integers
from .._runtime.lazy import cached_property
from .._solve.variances import Leverage
from .groups import Clusters

_WORK_PER_ENTRY = 10  # For four columns, in the multiply-adds of `threads.thread_count`.
_ROWS_PER_BLOCK = 2**15  # Their residuals and scores then stay in the cache.


@dataclass(frozen=True)
class Tally:
    n_rows: int  # Those of positive weight.
    total_weight: float
    squares: Floats  # Weighted: of the residuals, then of A·V.
    meat: Floats  # The `products` of the scores.
    clusters: Clusters | None  # If the scores are summed by cluster instead.

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.n_rows + other.n_rows,
            self.total_weight + other.total_weight,
            self.squares + other.squares,
            self.meat + other.meat,
            self.clusters and other.clusters and self.clusters + other.clusters,
        )

    def __sizeof__(self) -> int:
        return self.meat.nbytes + self.clusters.__sizeof__()


def products(scores: Floats, is_full: bool) -> Floats:
    """Return SᵀS or its diagonal for each target, from scores by row, target and column."""
    if not is_full:
        return np.asarray(np.einsum("itj,itj->tj", scores, scores))
    by_target = np.ascontiguousarray(scores.swapaxes(0, 1))
    return np.asarray(by_target.swapaxes(1, 2) @ by_target)


@dataclass(frozen=True)
class Scores:
    """What to sum over the rows a of A = [1, X], in scaled units.

    Each row has a score w·r·(a·v) / (1 − h)**power for each residual r and each column v of G⁻.
    """

    ones: int
    exponents: Integers  # Of the columns of [1, X, y].
    coefficients: DD  # A column for each target that is read.
    V: DD  # The columns of G⁻, and then a probe that has no score.
    is_full: bool = False  # Whether covariances are wanted, or only variances.
    leverage: Leverage | None = None
    power: float = 0.0

    def __call__(self, X: Any, y: Any, weights: Any, *groups: Any) -> Tally:
        whole = make_reader(X, y, weights, self.ones)
        reader = whole.without_targets()
        count = threads.thread_count(
            _WORK_PER_ENTRY * reader.entries * self._operand.V.shape[1] / 4
        )
        return reader.fold(lambda span: self._read(span, whole.y, groups), self.exponents, count)[0]

    @cached_property
    def _operand(self) -> Operand:
        return Operand(self.coefficients.beside(self.V))

    def _read(self, span: Span, y: Floats, groups: Sequence[Any]) -> Tally:
        reader, first = span.reader, span.rows.start
        own, t, k = slice(first, span.rows.stop), self.coefficients.shape[1], self.V.shape[1] - 1
        weights = np.ones(len(span.rows)) if reader.weights is None else reader.weights[own]
        squares, clusters = np.zeros(t + k + 1), None
        meat = products(np.empty((0, t, 0 if groups else k)), self.is_full)
        if groups:
            labels = [column[own] for column in groups]
            clusters, cell_of = Clusters.empty(labels, weights > 0, reader.width, t * k)
        for rows, block in span.blocks(max(t * k, t + k + 1), _ROWS_PER_BLOCK):
            here = slice(rows.start - first, rows.stop - first)
            # The block's rows have taken a power of two from the roots of their weights.
            roots = np.ones(len(weights[here])) if block.weights is None else np.sqrt(block.weights)
            taken = np.ones(len(roots))
            if block.weights is not None:
                taken = np.sqrt(weights[here] / np.where(roots > 0, block.weights, 1.0))
            images = for_compensated(block, t + k + 1).times(self._operand)
            values = images.hi.copy()
            if t:
                targets = ldexp(y[rows] * taken[:, None], -self.exponents[reader.width :])
                values[:, :t] = (targets - values[:, :t]) - images.parts[1, :, :t]
            values *= roots[:, None]
            squares += np.einsum("ij,ij->j", values, values)
            if self.leverage is not None:
                # A row of leverage 1 has no residual, and says nothing of its variance.
                divisors = self.leverage(block)[1] ** self.power
                values[:, :t] /= np.where(divisors > 0, divisors, np.inf)[:, None]
            scores = values[:, :t, None] * values[:, None, t:-1]
            if clusters is None:
                meat += products(scores, self.is_full)
            else:
                flat = scores.reshape(len(scores), t * k)
                clusters.collect(block, cell_of[here], taken * roots**2, flat)
        return Tally(int(np.count_nonzero(weights)), float(weights.sum()), squares, meat, clusters)


def leverages(leverage: Leverage, X: Any, weights: Any) -> Floats:
    """Return the leverage of each row of a chunk."""
    gram = leverage.factor.gram
    reader = make_reader(X, None, weights, gram.ones)
    h, count = np.empty(reader.n_rows), threads.thread_count(_WORK_PER_ENTRY * reader.entries)

    def write(rows: slice, block: Block) -> None:
        h[rows] = leverage(block)[0]

    reader.map(write, gram.exponents, count, leverage.factor.T.shape[1], _ROWS_PER_BLOCK)
    return h
