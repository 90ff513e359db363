"""Choose from counted costs how to factor the Gram matrix, or what to do instead."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._cholesky_qr.gram import Gram
from .._rows import Source
from .._rows.moments import Moments
from .._rows.sparse_moments import SparseMoments
from .._runtime import memory
from .._sparse.definite import most_long_rows
from .._sparse.gram import SparseGram
from .._sparse.ordering import Ordering, minimum_degree
from .._sparse.structure import Counts, count_affordable
from .eliminated import sparse_factor
from .factor import Factor, Settings, dense_factor
from .iterated import preconditioned, unpreconditioned
from .krylov import Budget
from .reading import SPARSE_SHARE, AnyMoments
from .refinement import Problems
from .rows_side import from_the_rows_side

# Up to here the paper's method on a dense G takes no longer than converting and eliminating it.
_FEW_DENSE_COLUMNS = 250

# A factor gives the rank and standard errors, so it is worth this many multiply-adds, some seconds'
# worth, and this many more for each entry of G. Past that the core is iterated.
_WORTH_FACTORING, _WORTH_PER_ENTRY = 2e10, 300
_WORTH_RESCUING = 1e12  # Minutes, which beat an answer that did not converge.
_PATIENCE = 30  # The search for an order may take this much longer if a factor is the only way.
_STEPS = range(300, 5001)  # For one run of conjugate gradients.
_USUAL_STEPS_IN_ALL = 500  # For a fit under a penalty.
_TERMS_PER_ENTRY = 10  # Multiply-adds of a factor that take as long as a step's work on one entry.


class Attempt(NamedTuple):
    problems: Problems
    make: Callable[[], Factor]  # May raise `Stalled`.
    counts: Counts | None = None  # For a sparse factor.
    budget: Budget | None = None  # For conjugate gradients.


def attempts(
    moments: AnyMoments, rows: Source | None, settings: Settings, is_sparse: bool, may_iterate: bool
) -> Iterator[Attempt]:
    """Yield the ways to solve, in the order to try them. A factor cannot fail, so none follows."""
    if isinstance(moments, Moments) and not _pays_to_eliminate(moments, is_sparse):
        dense = Problems(Gram(moments, rows, settings.alpha), rows)
        yield Attempt(dense, lambda: dense_factor(dense, settings))
        return
    moments, log = SparseMoments.of(moments), settings.log
    U = moments.long_rows
    has_all_rows = U.height > most_long_rows(moments.n_features)
    has_all_rows |= may_iterate and not len(moments.upper.hi)
    gram = SparseGram(
        moments.folded() if has_all_rows and not may_iterate else moments, settings.alpha
    )

    def exactly(gram: SparseGram, counts: Counts) -> Attempt:
        log.say(
            f"the sparse factor has {counts.entries:.1e} entries, and takes {counts.terms:.1e} "
            "multiply-adds"
        )
        problems = Problems(gram, rows)
        return Attempt(problems, lambda: sparse_factor(problems, counts, settings), counts)

    if not may_iterate:
        yield exactly(gram, count_affordable(gram.G, minimum_degree(gram.G, _PATIENCE, log).order))
        return
    ordering, worth = None, _WORTH_FACTORING + _WORTH_PER_ENTRY * len(gram.G.hi)
    if not has_all_rows:
        ordering = minimum_degree(gram.G, 1, log)
        if (counts := _count_within(gram, ordering, worth)) is not None:
            yield exactly(gram, counts)
            return
        log.say(f"a factor would take over {worth:.0e} multiply-adds, or too much memory")
    yield from _iterations(gram, None if U.height else ordering, has_all_rows, settings)
    if float(U.lengths.max(initial=0)) ** 3 / 6 > _WORTH_RESCUING and has_all_rows:
        return  # The longest row alone would fill in too much.
    try:
        gram = SparseGram(moments.folded(), settings.alpha) if has_all_rows else gram
    except MemoryError:
        return
    ordering = minimum_degree(gram.G, _PATIENCE, log)
    if (counts := _count_within(gram, ordering, _WORTH_RESCUING)) is not None:
        log.say("iterating fell short, so the factor takes over")
        yield exactly(gram, counts)


def _pays_to_eliminate(moments: Moments, is_sparse: bool) -> bool:
    n = moments.n_features
    if n <= _FEW_DENSE_COLUMNS:
        return False
    return is_sparse or bool(np.count_nonzero(moments.gram[0]) < SPARSE_SHARE * n * n)


def _count_within(gram: SparseGram, ordering: Ordering, most_terms: float) -> Counts | None:
    try:
        counts = count_affordable(gram.G, ordering.order, most_terms)
    except MemoryError:
        return None
    return counts if counts.terms <= most_terms else None


def _iterations(
    gram: SparseGram, ordering: Ordering | None, has_all_rows: bool, settings: Settings
) -> Iterator[Attempt]:
    problems, n, m = Problems(gram, None), len(gram.norms), gram.moments.n_rows
    # Iterating need not go on for longer than even a dense factor would take.
    size = min(m, n) if has_all_rows else n
    entries = len(gram.G.hi) + 2 * len(gram.U.hi)
    steps = int(np.clip(size**3 / 6 / (_TERMS_PER_ENTRY * entries), _STEPS[0], _STEPS[-1]))

    first, second = Budget(steps), Budget(steps)
    has_rows_side = has_all_rows and m < n and m**3 / 6 <= _WORTH_RESCUING
    has_rows_side = has_rows_side and 100.0 * m * m < memory.available()
    by_rows = [Attempt(problems, lambda: from_the_rows_side(gram, settings))] * has_rows_side
    # A penalty makes iterating quick. Without one it may fail, and a factor is worth more.
    worth = _USUAL_STEPS_IN_ALL * _TERMS_PER_ENTRY * entries if settings.alpha else _WORTH_FACTORING
    if m**3 / 6 <= min(worth, _WORTH_FACTORING):
        yield from by_rows
        by_rows = []
    first.has_many_null_vectors = not settings.alpha and m < int(np.count_nonzero(gram.norms))
    if not first.has_many_null_vectors:
        by_diagonal = partial(preconditioned, gram, ordering, first, settings)
        yield Attempt(problems, by_diagonal, budget=first)
    if first.has_many_null_vectors:  # The attempt above may have found that out.
        yield Attempt(problems, lambda: unpreconditioned(gram, second, settings), budget=second)
    yield from by_rows
