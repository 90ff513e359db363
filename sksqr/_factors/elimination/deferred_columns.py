"""Settle an elimination that left columns in doubt, or kept a poor set of them.

A fill-reducing order takes no account of the values. So it can keep columns that are nearly
dependent themselves, and then they give a dropped column only roughly, or put many later ones in
doubt. There are two repairs, with their tests in tests/solve/test_null_vectors.py.

- Dense pivoting chooses better columns: `test_pivoting_chooses_columns_that_give_the_others`. It
  needs a second try for illc1033's transpose, in `test_pivoting_may_take_two_tries`.
- Where a core would cost too much, fewer columns are deferred, and refinement makes up the digits:
  `test_thousands_of_hard_columns_need_no_core`.
"""

import numpy as np
from scipy.linalg import lapack

from ..._kernels.csr import SparseDD
from ..._rows.gram import Gram
from ..._runtime import threads
from ..._runtime.jit import Integers
from ..._solve.explicit import ExplicitFactor
from ..._solve.null_space import NullSpace
from ..._solve.options import Options
from ..._sparse.structure import count_affordable
from ..core import projected, with_core
from .sweep import GROWTH_MARGIN, THRESHOLDS, Elimination, eliminate

_CHEAP_CORE = 5e7  # Multiply-adds for one solve with all of the core's columns.
# Pivoting is dense. It may take this many multiply-adds in plain doubles to take in all columns at
# once, and its budget for those in trouble or a further try at all. Either way it gets five more
# for each of the factor's.
_FREE_PIVOTING, _PIVOTING_PER_TERM = 2e7, 5
_MOST_PIVOTINGS = 3
_PLAIN_RESOLUTION = 1e-13  # Of a pivot in plain doubles, for columns of norm 1.


def settled(
    found: Elimination, options: Options, pivoted: tuple[Integers, ...] = ()
) -> ExplicitFactor:
    """Return a whole factor. `pivoted` has the columns that each earlier pivoting chose among."""
    rough = _rough_columns(found.factor.null)
    if len(rough) and (factor := _after_pivoting(found, rough, options, pivoted)):
        return factor
    if _is_core_costly(found) and found.level + 1 < len(THRESHOLDS):
        again = eliminate(found.problem, found.counts, found.excluded, options.log, found.level + 1)
        return settled(again, options, pivoted)

    whole = found.factor
    if len(found.deferred):
        V = projected(whole, found.problem, found.deferred, options).Z
        whole = with_core(whole, found.problem, found.deferred, V, options)
    # The columns that the core drops can be given only roughly too.
    if not len(rough) and len(rough := _rough_columns(whole.null)):
        return _after_pivoting(found, rough, options, pivoted) or whole
    return whole


def _is_core_costly(found: Elimination) -> bool:
    """Whether a solve for each deferred column would cost more than the elimination did."""
    gram, count = found.problem.gram, len(found.deferred)
    per_solve = found.counts.entries + len(gram.G.hi)
    cost = count * (per_solve + gram.width * count)
    return bool(cost > max(_CHEAP_CORE, found.counts.terms, 16 * per_solve))


def _rough_columns(null: NullSpace) -> Integers:
    """Return the columns of the vectors that give their free column only roughly."""
    rough = null[null.is_unreproduced] if len(null) else null
    return rough.vectors.columns.astype(np.int64)


def _after_pivoting(
    found: Elimination, rough: Integers, options: Options, pivoted: tuple[Integers, ...]
) -> ExplicitFactor | None:
    """Start again with the columns that pivoting leaves out placed last, if that is affordable."""
    if len(pivoted) == _MOST_PIVOTINGS:
        return None
    gram, share = found.problem.gram, _PIVOTING_PER_TERM * found.counts.terms
    columns, most = np.arange(gram.width), options.budgets.pivoting
    if gram.width**3 / 6 > share + (most if pivoted else _FREE_PIVOTING):
        involved = [*pivoted, rough, found.L.combinations(found.deferred).columns.astype(np.int64)]
        columns = np.unique(np.concatenate(involved))
    columns = np.setdiff1d(columns, found.excluded)
    if len(columns) ** 3 / 6 > share + most:
        return None
    options.log.say(f"pivoting among {len(columns):,} columns")
    order, last = found.L.structure.order, _left_out_by_pivoting(gram, columns)
    order = np.append(order[~np.isin(order, last)], last).astype(np.uint32)
    again = eliminate(found.problem, count_affordable(gram.G, order), found.excluded, options.log)
    return settled(again, options, (*pivoted, columns))


def _left_out_by_pivoting(gram: Gram[SparseDD], columns: Integers) -> Integers:
    """Return the columns that are not among LAPACK's well-conditioned choice, best first."""
    columns = columns[gram.norms[columns] > 0]
    scale = 1 / gram.norms[columns]
    G = gram.G.take(columns).rounded()[:, columns].toarray() * scale * scale[:, None]
    least = max(_PLAIN_RESOLUTION, (GROWTH_MARGIN * gram.tol) ** 2)
    _, places, rank, _ = threads.interruptibly(lambda: lapack.dpstrf(G.T, least, overwrite_a=True))
    return np.asarray(columns[places[rank:] - 1])
