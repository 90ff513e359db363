"""The pass over the rows: a function of one chunk, whose results add."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._fit.variances import Leverage
from .._input.data import make_reader
from .._kernels.dd import DD
from .._kernels.norms import column_squares
from .._kernels.powers import ldexp
from .._rows.blocks import Block, Operand, SparseBlock, split_roots
from .._rows.reader import Span
from .._rows.routes import for_compensated
from .._rows.sparse_moments import entries_of
from .._runtime import threads
from .._runtime.jit import Floats, InMask, Integers, Mask, Out2, Strided3, kernel
from .._runtime.lazy import cached_property
from .groups import Clusters

_WORK_PER_ENTRY = 10  # For four columns, in the multiply-adds of `threads.thread_count`.
_ROWS_PER_BLOCK = 2**15  # Their residuals and scores then stay in the cache.


@dataclass
class Tally:
    """Sums over the rows. z is the product of a weighted row with a column of G⁻."""

    n_rows: int  # Those of positive weight.
    total_weight: float
    squares: Floats  # Weighted: of the residuals, then of A·V.
    column_sums: Floats  # Weighted. They are left at zero unless `Scores.sums_columns`.
    n_singletons: int  # Rows of leverage 1.
    of_singletons: Floats  # Σ z² over the singletons.
    # Aᵀe and ‖e‖², for a weighted e that is random in the presumed singletons and zero elsewhere.
    trial_products: Floats
    trial_squares: float
    # Without clusters, these two are the `products` of the scores, and Σ z⁴ over the other rows.
    meat: Floats
    concentrations: Floats
    # With them, each cell sums its scores, and then z² and 1 for the rows that are not singletons.
    clusters: Clusters | None

    def __add__(self, other: "Tally") -> "Tally":
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        sums: list[Any] = [None if a is None else a + b for a, b in pairs]
        return Tally(*sums)

    def __sizeof__(self) -> int:
        return self.meat.nbytes + 2 * self.column_sums.nbytes + self.clusters.__sizeof__()


def products(scores: Floats, is_full: bool) -> Floats:
    """Return SᵀS or its diagonal for each target, from scores by row, target and column."""
    if not is_full:
        return np.asarray(np.einsum("itj,itj->tj", scores, scores))
    by_target = np.ascontiguousarray(scores.swapaxes(0, 1))
    return np.asarray(by_target.swapaxes(1, 2) @ by_target)


@dataclass(frozen=True, kw_only=True)
class Scores:
    """What to sum over the rows a of A = [1, X], in scaled units.

    Each row has a score w·r·(a·v) / (1 − h)**power for each residual r and each column v of G⁻.
    """

    ones: int
    exponents: Integers  # Of the columns of [1, X, y].
    coefficients: DD  # A column for each target that is read.
    # For each of them, the largest residual that may stand for zero. None seeks no singletons.
    rounding: Floats | None
    V: DD  # The columns of G⁻, and then a probe that has no score.
    is_full: bool  # Whether covariances are wanted, or only variances.
    sums_columns: bool
    # A positive power needs this. Without it, each row with no residual is presumed a singleton.
    leverage: Leverage | None
    power: float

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
        is_counted, clusters = weights > 0, None
        if groups:
            labels = [column[own] for column in groups]
            clusters, cell_of = Clusters.empty(labels, is_counted, reader.width, t * k + k + 1)
        tally = Tally(
            n_rows=int(np.count_nonzero(weights)),
            total_weight=float(weights.sum()),
            squares=np.zeros(t + k + 1),
            column_sums=np.zeros(reader.width),
            n_singletons=0,
            of_singletons=np.zeros(k),
            trial_products=np.zeros(reader.width),
            trial_squares=0.0,
            meat=products(np.empty((0, t, 0 if groups else k)), self.is_full),
            concentrations=np.zeros(k),
            clusters=clusters,
        )
        for rows, block in span.blocks(t * k + t + k + 1, _ROWS_PER_BLOCK):
            here = slice(rows.start - first, rows.stop - first)
            values, factors = self._weighted_products(block, y[rows], weights[here])
            tally.squares += column_squares(values)
            if self.sums_columns:
                tally.column_sums += block.matrix().T @ factors
            if t:
                terms = self._terms(block, values[:, :t], values[:, t:-1], is_counted[here], tally)
                if clusters is None:
                    scores, z_squares, _ = split_terms(terms, t)
                    tally.meat += products(scores, self.is_full)
                    tally.concentrations += column_squares(z_squares)
                else:
                    clusters.collect(block, cell_of[here], terms)
        return tally

    def _weighted_products(self, block: Block, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return √w·[r, a·V] for each row, and the factor that turns its entries into w·a."""
        t, n = self.coefficients.shape[1], block.width
        roots, taken = split_roots(block, weights)
        images = for_compensated(block, self._operand.V.shape[1]).times(self._operand)
        values = images.hi.copy()
        if t:
            targets = ldexp(y * taken[:, None], -self.exponents[n:])
            values[:, :t] = (targets - values[:, :t]) - images.parts[1, :, :t]
        if block.weights is not None:
            values *= roots[:, None]
        return values, taken * roots**2

    def _terms(
        self, block: Block, residuals: Floats, z: Floats, is_counted: Mask, tally: Tally
    ) -> Floats:
        """Return what each row adds to its cluster, as `split_terms` reads it. Count singletons."""
        if self.power:
            assert self.leverage is not None
            rest = self.leverage(block)[1]
            singletons = np.flatnonzero(rest == 0)
            residuals = residuals / np.where(rest > 0, rest**self.power, np.inf)[:, None]
        elif self.rounding is None:
            singletons = np.empty(0, np.int64)
        else:
            has_no_residual = is_counted & (np.abs(residuals) <= self.rounding).all(axis=1)
            singletons = self._singletons(block, np.flatnonzero(has_no_residual), tally)
        tally.n_singletons += len(singletons)
        tally.of_singletons += np.square(z[singletons]).sum(axis=0)

        t, k = residuals.shape[1], z.shape[1]
        terms = np.empty((len(z), t * k + k + 1))
        _write_terms(residuals[None], z[None], is_counted, terms)
        terms[singletons] = 0.0
        return terms

    def _singletons(self, block: Block, rows: Integers, tally: Tally) -> Integers:
        """Return the singletons among rows that have no residual."""
        if not len(rows):
            return rows
        A = entries_of(block).take(rows)
        weights = np.ones(len(rows)) if block.weights is None else block.weights[rows]
        if self.leverage is not None:
            rest = self.leverage(SparseBlock(A.starts, A.columns, A.hi, A.width, weights))[1]
            return np.asarray(rows[rest == 0])
        # With a seed, a row and its copy in another chunk could get equal numbers and pass as one.
        e = np.random.default_rng().standard_normal(len(rows))
        np.add.at(tally.trial_products, A.columns, A.hi * (e * np.sqrt(weights))[A.rows])
        tally.trial_squares += float(e @ e)
        return rows


@kernel
def _write_terms(residuals: Strided3, z: Strided3, is_counted: InMask, terms: Out2) -> None:
    """Write each row's scores, z² and count. NumPy is slow on so few columns."""
    t, k = residuals.shape[2], z.shape[2]
    for i in range(len(terms)):
        for j in range(k):
            for target in range(t):
                terms[i, target * k + j] = residuals[0, i, target] * z[0, i, j]
            terms[i, t * k + j] = z[0, i, j] * z[0, i, j]
        terms[i, t * k + k] = is_counted[i]


def split_terms(terms: Floats, n_targets: int) -> tuple[Floats, Floats, Floats]:
    """Return views of some rows' or clusters' scores by target and column, their z² and counts."""
    k = (terms.shape[1] - 1) // (n_targets + 1)
    scores = terms[:, : n_targets * k].reshape(len(terms), n_targets, k)
    return scores, terms[:, n_targets * k : -1], terms[:, -1]


def leverages(leverage: Leverage, X: Any, weights: Any) -> Floats:
    """Return the leverage of each row of a chunk."""
    gram = leverage.factor.gram
    reader = make_reader(X, None, weights, gram.ones)
    h, count = np.empty(reader.n_rows), threads.thread_count(_WORK_PER_ENTRY * reader.entries)

    def write(rows: slice, block: Block) -> None:
        h[rows] = leverage(block)[0]

    reader.map(write, gram.exponents, count, leverage.factor.T.shape[1], _ROWS_PER_BLOCK)
    return h
