"""Carry out the attempts of a plan. What they share is built when the first of them asks."""

import functools
from typing import cast

from .._factors.dense import by_cholesky_qr
from .._factors.dual import by_dual
from .._factors.elimination.factor import by_elimination
from .._factors.iteration.plain import by_plain_iteration
from .._factors.iteration.preconditioned import by_preconditioned_iteration
from .._factors.tree import by_tree, count_tree, require_room
from .._kernels.csr import SparseDD
from .._rows import Chunked, Source
from .._rows.gram import AnyMoments, Gram, sparse_gram
from .._rows.local import LocalRows
from .._rows.moments import Moments
from .._rows.sparse_moments import SparseMoments
from .._solve.factor import Factor
from .._solve.options import Options
from .._sparse.definite import most_long_rows
from .._sparse.ordering import Ordering, minimum_degree
from .._sparse.structure import Counts, count_affordable
from . import reading
from .pattern import Pattern
from .plan import Attempt, layout_of_gram
from .reading import ROWS_ONLY, Layout


def read(rows: Source, options: Options) -> AnyMoments:
    """Read the rows once, for a factor of XᵀX. Each of Dask's chunks chooses its own layout."""
    if isinstance(rows, LocalRows):
        return reading.read_as(rows, layout_of_gram(Pattern.of(rows.reader), options))
    each = functools.partial(read, options=Options(budgets=options.budgets))
    moments: AnyMoments = cast(Chunked, rows).sum(each, reading.add)
    if isinstance(moments, Moments):  # The workers may have had more memory.
        reading.require_dense(moments.n_features, moments.n_targets)
    return moments


class Data:
    """Rows in memory, which are read as an attempt needs them, or moments that have been summed.

    Beside such moments, `rows` is None if they cannot be read again.
    """

    def __init__(self, rows: Source | None, moments: AnyMoments | None = None) -> None:
        self.rows, self._given = rows, moments
        self._moments: dict[Layout, AnyMoments] = {}
        self._grams: dict[tuple[Layout, float], Gram[SparseDD]] = {}
        self._orderings: dict[tuple[Layout, float], Ordering] = {}
        if moments is None:
            reader = cast(LocalRows, rows).reader
            self.pattern, self.n_rows = Pattern.of(reader), reader.n_weighted_rows
        else:
            self.pattern, self.n_rows = Pattern.of_moments(moments), moments.n_rows

    @classmethod
    def of(cls, rows: Source, options: Options) -> "Data":
        """Rows that lie elsewhere show no pattern, so they are read at once."""
        return cls(rows, None if isinstance(rows, LocalRows) else read(rows, options))

    def moments(self, layout: Layout) -> AnyMoments:
        if layout not in self._moments:
            self._moments, self._grams = {}, {}  # The plan has moved on, and needs their room.
            moments = self._given or reading.read_as(cast(LocalRows, self.rows), layout)
            if isinstance(moments, SparseMoments) and layout != ROWS_ONLY:
                has_only_rows = not len(moments.upper.hi)
                if has_only_rows or moments.long_rows.height > most_long_rows(moments.n_features):
                    moments = moments.folded()
            self._moments[layout] = moments
        return self._moments[layout]

    def factor(self, attempt: Attempt, options: Options) -> Factor | None:
        """Return the attempt's factor, or None if a count shows that it would pass its budget."""
        options.log.say("{}: {}", _NAMES[attempt.method], attempt.reason)
        moments = self.moments(attempt.layout)
        match attempt.method:
            case "dense":
                return by_cholesky_qr(moments.dense(), self.rows, options)
            case "tree":
                counted = count_tree(moments, options)
                if counted.tree.work[-1] > attempt.most_work:
                    return None
                require_room(counted, 'Use solver="auto", which does without that inverse.')
                return by_tree(counted, self.rows, options)
            case "elimination":
                if (counts := self._counts(attempt, options)) is None:
                    return None
                gram = self._gram(attempt.layout, options)
                return by_elimination(gram, counts, moments, self.rows, options)
            case "dual":
                gram = self._gram(attempt.layout, options)
                return by_dual(gram, attempt.most_work, attempt.may_be_inexact, options)
            case "preconditioned":
                gram = self._gram(attempt.layout, options)
                ordering = None if gram.U.height else self._ordering(attempt, options)
                limits = attempt.steps, attempt.most_null_vectors
                return by_preconditioned_iteration(gram, moments, ordering, *limits, options)
            case "plain":
                return by_plain_iteration(
                    self._gram(attempt.layout, options), attempt.steps, options
                )

    def _gram(self, layout: Layout, options: Options) -> Gram[SparseDD]:
        moments, key = self.moments(layout), (layout, options.alpha)
        if key not in self._grams:
            self._grams = {key: sparse_gram(moments, options.alpha, options.tol)}
        return self._grams[key]

    def _ordering(self, attempt: Attempt, options: Options) -> Ordering:
        """G's pattern is the same under every penalty."""
        if (key := (attempt.layout, attempt.patience)) not in self._orderings:
            G = self._gram(attempt.layout, options).G
            self._orderings[key] = minimum_degree(G, attempt.patience, options.log)
        return self._orderings[key]

    def _counts(self, attempt: Attempt, options: Options) -> Counts | None:
        G, order = self._gram(attempt.layout, options).G, self._ordering(attempt, options).order
        counts = count_affordable(G, order, attempt.most_work)
        if counts.terms <= attempt.most_work:
            return counts
        options.log.say(f"a factor would take over {attempt.most_work:.0e} multiply-adds")
        return None


_NAMES = {
    "dense": "shifted CholeskyQR",
    "tree": "shifted CholeskyQR on the elimination tree",
    "elimination": "elimination",
    "dual": "elimination of X·Xᵀ",
    "preconditioned": "preconditioned iteration",
    "plain": "plain iteration",
}
