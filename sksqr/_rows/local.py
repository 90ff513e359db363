"""The source of rows that are in memory: their dense moments, residuals and products."""

import functools
import math
import operator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._kernels.dd import DD, column_dots
from .._kernels.lanes import aligned
from .._kernels.powers import powers_of_two
from .._kernels.product import mirror
from .._runtime import threads
from .._runtime.jit import Floats, Integers
from .._runtime.log import SILENT, Log
from . import Residuals
from .blocks import Block, GramSum, Operand
from .moments import (
    Moments,
    check_no_underflow,
    clipped,
    exponents_of,
    largest_entries,
    needs_scaling,
)
from .reader import Matrix, Reader, Span, as_doubles, output_dtype
from .routes import Multiplier, for_compensated, for_gram
from .targets import FEW_TARGETS, TargetSums, sum_targets

# Rows in one running sum of the Gram matrix, which keeps its drift small and its counts in range.
_ROWS_PER_SPAN = 2**20
# Several spans a thread let a faster core take more of them. Each costs a merge.
_SPANS_PER_THREAD = 3
_ROWS_TO_REPAY_MERGE = 4  # For each column. Loading fewer dense rows takes less than a merge.
# A span's sums take 32 bytes for each entry of G. Three spans, or this many bytes, may be live.
_BYTES_FOR_SUMS = 40e6
# The anchored product squares its scaled entries, which overflows from about here on.
_LARGEST_SCALED = 1e150


class LocalRows:
    """A source of rows that are in memory."""

    def __init__(self, reader: Reader, log: Log = SILENT) -> None:
        self.reader, self.log = reader, log

    def moments(self) -> Moments:
        reader = self.reader
        self.log.say("reading {:,} rows", reader.n_rows)
        exponents = np.zeros(reader.width, np.int64)
        G, (cross, squares, survey) = self._products(exponents)
        if (sizes := self.safer_exponents(survey)) is not None:
            exponents = sizes
            G, (cross, squares, _) = self._products(exponents)

        n = cross.shape[0]
        diagonal = np.concatenate([G.hi.diagonal()[:n], squares.hi])
        check_no_underflow(diagonal, survey)
        final = clipped(exponents + exponents_of(np.sqrt(diagonal)))
        scale, gram = powers_of_two(exponents - final), aligned(2, n, n)
        mirror(G.parts, scale[:n], gram)
        return Moments(
            gram=gram,
            cross=cross.parts * scale[:n, None] * scale[n:],
            squares=squares.parts * scale[n:] * scale[n:],
            exponents=final,
            survey=survey,
            **reader.statistics(),
        )

    def safer_exponents(self, survey: Floats) -> Integers | None:
        """Return exponents that bring each column's weighted entries below about 1.

        Return None if the entries are safe as they are, so that the rows need no second pass.
        """
        weights, largest = self.reader.weights, largest_entries(survey)
        largest[: self.reader.ones] = 1.0
        exponents = np.frexp(largest)[1]
        if weights is not None:
            exponents = exponents + math.frexp(weights.max(initial=0.0))[1] // 2 * (largest > 0)
        return clipped(exponents.astype(np.int64)) if needs_scaling(exponents) else None

    def _products(self, exponents: Integers) -> tuple[DD, TargetSums]:
        """Return the design's Gram matrix as `_gram` does, the rest, and every column's survey."""
        reader = self.reader
        n = reader.ones + reader.n_features
        if reader.width - n <= FEW_TARGETS:
            G, survey = self._gram(reader, exponents)
            y = slice(n, reader.width)
            return G, TargetSums(G[:n, y], DD(G.parts.diagonal(0, 1, 2)[:, y]), survey)
        design = reader.without_targets()
        G, survey = self._gram(design, exponents[:n])
        sums = sum_targets(design, reader.y, np.arange(reader.width - n), exponents)
        return G, sums._replace(survey=np.hstack([survey, sums.survey]))

    def _gram(self, reader: Reader, exponents: Integers) -> tuple[DD, Floats]:
        """Return the upper triangle of the scaled Gram matrix, padded, and the survey."""

        def of_span(span: Span) -> DD:
            gram = GramSum(reader.width)
            for _, block in span.blocks():
                for_gram(block).add_gram(gram)
            return gram.finish()

        work = reader.entries**2 / max(reader.n_rows, 1)
        room = max(3, int(_BYTES_FOR_SUMS / (32 * reader.width**2)))
        count = threads.thread_count(work)
        if count > room or reader.n_rows < _ROWS_TO_REPAY_MERGE * reader.width:
            # Wide dense blocks can share one sum, because their product is threaded itself.
            count = 1 if reader.entries > reader.n_rows * reader.width / 4 else min(count, room)
        spare = min(_SPANS_PER_THREAD, room // count, int(work / count / (100 * reader.width**2)))
        spare = max(spare, 1) if count > 1 else 1
        rounds = reader.n_rows // (count * spare * _ROWS_PER_SPAN) + 1
        return reader.fold(
            of_span,
            exponents,
            count,
            spans_per_thread=spare,
            rounds=rounds,
            surveys=True,
            log=self.log,
        )

    def residuals(self, Z: DD, exponents: Integers, targets: Integers | None) -> Residuals:
        reader, n = self.reader, Z.shape[0]
        design = reader.without_targets()
        if targets is None:
            gradient = self._gram_times(design, Z, exponents[:n])
            return Residuals(gradient, np.abs(column_dots(Z, gradient)))
        if len(targets) > FEW_TARGETS:
            cross, squares, _ = sum_targets(design, reader.y, targets, exponents, Z)
            return Residuals(-cross, squares.hi)
        both = Reader(reader.X, reader.y.take(targets, axis=1), reader.weights, reader.ones)
        V = DD.of(-np.eye(both.width, len(targets), -n))
        V[:n] = Z
        GV = self._gram_times(both, V, np.concatenate([exponents[:n], exponents[n + targets]]))
        return Residuals(GV[:n], np.abs(column_dots(V, GV)))

    def gram_times(self, V: DD, exponents: Integers) -> DD:
        """Return Aᵀ·diag(weights)·(A·V), for A = [1, X] with column j over 2**exponents[j]."""
        return self._gram_times(self.reader.without_targets(), V, exponents)

    def _gram_times(self, reader: Reader, V: DD, exponents: Integers) -> DD:
        operand, outputs = Operand(V), V.shape[1]

        def of_span(span: Span) -> DD:
            blocks = (for_compensated(block, outputs) for _, block in span.blocks(outputs))
            products = (block.gram_times(operand) for block in blocks)
            return functools.reduce(operator.add, products) if span.rows else DD.zeros(*V.shape)

        count = threads.thread_count(8 * reader.entries * outputs)
        return reader.fold(of_span, exponents, count, log=self.log)[0]

    def times(
        self,
        multiplier: Multiplier,
        exponents: Integers,
        dtype: type,
        bounds: list[float] | None = None,
    ) -> NDArray[Any]:
        """Return A·T rounded, for the multiplier's T.

        Each block adds to `bounds` a bound on the squared norms of its rows of the result.
        """
        reader = self.reader
        out: NDArray[Any] = np.empty((reader.n_rows, multiplier.width), dtype)
        is_direct = dtype is np.float64

        def write(rows: slice, block: Block) -> None:
            target = out[rows] if is_direct else np.empty(out[rows].shape)
            bound = multiplier.apply(block, target)
            if bounds is not None:
                bounds.append(bound)
            if not is_direct:
                out[rows] = target

        count = threads.thread_count(reader.entries * multiplier.width / 2)
        outputs = len(multiplier.hard) if is_direct else multiplier.width
        check_units(reader.map(write, exponents, count, outputs, log=self.log), exponents)
        return out


def check_units(survey: Floats, exponents: Integers) -> None:
    """Refuse rows so much larger than those of the fit that their product with T would overflow."""
    if (largest_entries(survey) / _LARGEST_SCALED > powers_of_two(exponents)).any():
        raise ValueError(
            f"X has entries over {_LARGEST_SCALED:.0e} times the norm that their column "
            "had in fit, so the result would overflow. Use the same units as in fit."
        )


def affine_map(X: Matrix, M: Any, offset: Floats, name: str = "X") -> NDArray[Any]:
    """Return X·M + offset in plain doubles, for an M that has already been rounded."""
    M = M if sparse.issparse(M) else as_doubles(M)
    if sparse.issparse(X) and X.dtype == np.float64 and not sparse.issparse(M):
        whole: Floats = X @ M
        whole += offset
        if np.isfinite(whole[:, 0]).all():  # A NaN or infinity in X reaches its whole row.
            return whole
    reader = Reader(X, name=name)
    out: NDArray[Any] = np.empty((reader.n_rows, M.shape[1]), output_dtype(X))

    def write(rows: slice, block: Block) -> None:
        out[rows] = block.matrix() @ M + offset

    reader.map(write, np.zeros(reader.width, np.int64), n_threads=1, outputs=M.shape[1])
    return out
