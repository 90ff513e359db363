"""Choose from counted costs how to factor the Gram matrix, or what to try instead."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from .._kernels.csr import SparseDD
from .._rows import Source
from .._rows.gram import AnyMoments, Gram, sparse_gram
from .._rows.moments import Moments
from .._rows.sparse_moments import SparseMoments
from .._runtime import memory
from .._runtime.lazy import cached_property
from .._sparse.definite import most_long_rows
from .._sparse.ordering import Ordering, minimum_degree
from .._sparse.structure import count_affordable
from .direct import by_cholesky_qr, by_elimination
from .dual import by_dual
from .factor import Factor
from .iteration.krylov import Steps
from .iteration.preconditioned import by_iteration
from .iteration.unpreconditioned import unpreconditioned
from .on_tree import by_tree, count_tree, require_room
from .options import Options
from .reading import SPARSE_SHARE, is_worth_folding
from .route import forced

# Makes a factor, with the help of the rows if they can be read again. One that was given a limit on
# its work counts first, and gives None if it would pass that.
Method: TypeAlias = Callable[[Source | None, Options], Factor | None]

# Up to here the paper's method on a dense G takes no longer than converting and eliminating it.
_FEW_DENSE_COLUMNS = 250
# Up to here even a dense factor takes a second or so and under 1 GB.
MOST_COLUMNS_FOR_DIRECT = 2000
# A factor gives the rank and standard errors, so it is worth this many multiply-adds, some seconds'
# worth, and this many more for each entry of G.
_WORTH_FACTORING, _WORTH_PER_ENTRY = 2e10, 300
# A multiply-add on the tree takes as long as this many of the dense triangle's.
_COST_ON_TREE = 2
_WORTH_RESCUING = 1e12  # Minutes, which beat an answer that did not converge.
_PATIENCE = 30  # The search for an order may take this much longer if a factor is the only way.
_FEWEST_STEPS, _MOST_STEPS = 300, 5000  # Allowed for one run of an iteration.
# Where no method follows, a run may take up to this many steps to get as far as scikit-learn's, and
# in any case the steps that visit this many entries, which take a second or two.
_MOST_STEPS_IF_LAST, _FREE_VISITS = 50_000, 2e9
_USUAL_STEPS_IN_ALL = 500  # For a fit under a penalty.
_BYTES_PER_DUAL_ENTRY = 100.0  # At the peak, while a dense X·Xᵀ is formed and factored.
_TERMS_PER_ENTRY = 10  # Multiply-adds of a factor that take as long as a step's work on one entry.


def default_solver(shape: tuple[int, int], is_sparse: bool) -> str:
    """Return "iterative", which only allows iterating, if a factor could be too costly."""
    m, n = shape
    return "iterative" if n > MOST_COLUMNS_FOR_DIRECT and (is_sparse or n > m) else "direct"


def plan(moments: AnyMoments, options: Options) -> list[Method]:
    """Return the methods to try, in order. Unless it may iterate, the last factors XᵀX."""
    if isinstance(moments, Moments) and not pays_to_eliminate(moments, options):
        return [partial(by_cholesky_qr, moments)]
    if options.solver == "shifted_cholesky":
        return [_with_cheaper_triangle(moments, options)]

    X = _SparseDesign(SparseMoments.of(moments), options)
    first: list[Method] = []
    if X.is_wide and (X.has_short_rows or X.dense_dual_terms <= _worth_trying_dual(X, options)):
        first = [partial(X.try_dual, _seconds_of_work())]
    elif X.is_wide and not options.may_iterate:
        first = [partial(X.try_dual, math.inf)]  # With long rows, XᵀX would cost more still.
    if not options.may_iterate:
        return [*first, X.try_elimination]
    if X.may_form_gram:
        return [*first, X.try_cheap_elimination, X.try_iteration, X.try_costly_elimination]
    if not X.is_wide:
        return [X.try_iteration, X.try_costly_elimination]
    if first:
        return [*first, partial(X.try_iteration, is_last=True), X.try_costly_elimination]
    if X.dense_dual_terms > _minutes_of_work() or not memory.has_room(X.dense_dual_bytes):
        return [partial(X.try_iteration, is_last=True)]
    return [X.try_iteration, partial(X.try_dual, _minutes_of_work())]


def pays_to_eliminate(moments: Moments, options: Options) -> bool:
    """Whether a Gram matrix that was formed as a dense one should be factored as a sparse one."""
    n = moments.n_features
    if n <= _FEW_DENSE_COLUMNS or forced().is_dense:
        return False
    return options.is_sparse or bool(np.count_nonzero(moments.gram[0]) < SPARSE_SHARE * n * n)


def _with_cheaper_triangle(moments: AnyMoments, options: Options) -> Method:
    """Choose between a dense R and a sparse one for the paper's method."""
    counted, n = count_tree(moments, options), float(moments.n_design)
    is_dense_faster = n**3 / 6 < _COST_ON_TREE * counted.tree.work[-1]
    has_room = memory.has_room(memory.BYTES_PER_ENTRY_OF_R * n * (n + moments.n_targets))
    if is_dense_faster and has_room and forced().is_dense is None:
        return partial(by_cholesky_qr, moments.dense())
    require_room(counted, 'Use solver="auto", which does without that inverse.')
    return partial(by_tree, counted)


def _seconds_of_work(entries: int = 0) -> float:
    most = forced().factor_work
    return _WORTH_FACTORING + _WORTH_PER_ENTRY * entries if most is None else most


def _minutes_of_work() -> float:
    most = forced().rescue_work
    return _WORTH_RESCUING if most is None else most


def _worth_trying_dual(X: "_SparseDesign", options: Options) -> float:
    """A penalty makes iterating quick, so X·Xᵀ then goes first only if it is quicker still."""
    iterating = _USUAL_STEPS_IN_ALL * _TERMS_PER_ENTRY * 2 * len(X.moments.long_rows.hi)
    return min(_seconds_of_work(), iterating if options.alpha else math.inf)


class _SparseDesign:
    """The counts of a sparse problem, and its methods. What they share is built when one asks."""

    def __init__(self, moments: SparseMoments, options: Options) -> None:
        self.moments, self._options, m = moments, options, moments.n_rows
        self._has_only_rows = not len(moments.upper.hi)
        # `reading` keeps the rows out of XᵀX if that is large, or if X·Xᵀ looks the better one.
        self._has_many_rows = moments.long_rows.height > most_long_rows(moments.n_features)
        self.is_wide = self._has_only_rows and m < moments.n_features and options.suits_dual
        self.has_short_rows = self.is_wide and is_worth_folding(moments, options.alpha)
        self.may_form_gram = self.has_short_rows or not (self._has_only_rows or self._has_many_rows)
        self.dense_dual_terms, self.dense_dual_bytes = m**3 / 6, _BYTES_PER_DUAL_ENTRY * m * m

    @cached_property
    def _as_read(self) -> Gram[SparseDD]:
        return sparse_gram(self.moments, self._options.alpha, self._options.tol)

    @cached_property
    def _formed(self) -> Gram[SparseDD]:
        """With at most a few long rows left out."""
        if not (self._has_only_rows or self._has_many_rows):
            return self._as_read
        return sparse_gram(self.moments.folded(), self._options.alpha, self._options.tol)

    @cached_property
    def _quick_ordering(self) -> Ordering:
        return minimum_degree(self._formed.G, 1, self._options.log)

    def try_dual(self, most_terms: float, rows: Source | None, options: Options) -> Factor | None:
        # Ten digits and no rank will do only where XᵀX would not be factored either.
        may_be_inexact = options.may_iterate and not self.may_form_gram
        return by_dual(self._as_read, most_terms, may_be_inexact, options)

    def try_elimination(self, rows: Source | None, options: Options) -> Factor:
        """Factor XᵀX, whatever that costs."""
        G = self._formed.G
        counts = count_affordable(G, minimum_degree(G, _PATIENCE, options.log).order)
        return by_elimination(self._formed, counts, self.moments, rows, options)

    def try_cheap_elimination(self, rows: Source | None, options: Options) -> Factor | None:
        most = _seconds_of_work(len(self._formed.G.hi))
        return self._within(most, lambda: self._quick_ordering, rows, options)

    def try_costly_elimination(self, rows: Source | None, options: Options) -> Factor | None:
        """Search longer for an order, once iterating has fallen short."""
        longest = 0 if self.may_form_gram else int(self.moments.long_rows.lengths.max(initial=0))
        if longest**3 / 6 > (most := _minutes_of_work()):  # One row fills in too large a block.
            return None
        options.log.say("iterating fell short, so a factor is counted again")
        return self._within(
            most, lambda: minimum_degree(self._formed.G, _PATIENCE, options.log), rows, options
        )

    def _within(
        self, most: float, ordering: Callable[[], Ordering], rows: Source | None, options: Options
    ) -> Factor | None:
        try:
            counts = count_affordable(self._formed.G, ordering().order, most)
        except MemoryError:
            counts = None
        if counts is None or counts.terms > most:
            options.log.say(
                f"a factor would take over {most:.0e} multiply-adds, or too much memory"
            )
            return None
        return by_elimination(self._formed, counts, self.moments, rows, options)

    def try_iteration(self, rows: Source | None, options: Options, is_last: bool = False) -> Factor:
        gram = self._formed if self.may_form_gram else self._as_read
        entries = len(gram.G.hi) + 2 * len(gram.U.hi)
        # It need not go on for longer than even a dense factor would take.
        size = gram.width if self.may_form_gram else min(gram.n_rows, gram.width)
        count = int(np.clip(size**3 / 6 / (_TERMS_PER_ENTRY * entries), _FEWEST_STEPS, _MOST_STEPS))
        count = forced().steps or count
        steps = Steps(count, count)
        if options.alpha or gram.n_rows >= np.count_nonzero(gram.norms):
            ordering = self._quick_ordering if self.may_form_gram and not gram.U.height else None
            return by_iteration(gram, self.moments, ordering, steps, options)
        # There are too many null vectors to find, as a preconditioner would need.
        if is_last:
            steps = Steps(min(count, int(_FREE_VISITS / entries)), _MOST_STEPS_IF_LAST)
        return unpreconditioned(gram, steps, options)
