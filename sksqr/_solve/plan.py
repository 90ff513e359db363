"""Choose from counted costs how to factor the Gram matrix, or what to try instead."""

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
from .._sparse.definite import most_long_rows
from .._sparse.ordering import Ordering, minimum_degree
from .._sparse.structure import Counts, count_affordable
from .direct import by_cholesky_qr, by_elimination
from .dual import by_costly_dual, by_dual, by_penalised_dual, row_gram
from .factor import Factor
from .iteration.krylov import Steps
from .iteration.preconditioned import by_iteration
from .iteration.unpreconditioned import unpreconditioned
from .on_tree import by_tree, count_tree, require_room
from .options import Options
from .reading import SPARSE_SHARE, is_worth_folding
from .route import forced

# Makes a factor, with the help of the rows if they can be read again. It gives None if it turns out
# not to suit them. One that is kept in reserve may count its costs, and give further methods.
Method: TypeAlias = Callable[[Source | None, Options], "Factor | list[Method] | None"]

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
_TERMS_PER_ENTRY = 10  # Multiply-adds of a factor that take as long as a step's work on one entry.


def default_solver(shape: tuple[int, int], is_sparse: bool) -> str:
    """Allow iterating if X is so large that its factor should not be formed at any cost."""
    m, n = shape
    return "iterative" if n > MOST_COLUMNS_FOR_DIRECT and (is_sparse or n > m) else "direct"


def plan(moments: AnyMoments, options: Options) -> list[Method]:
    """Return the methods to try, in order. None follows a factor of XᵀX, which cannot fail."""
    if isinstance(moments, Moments) and not pays_to_eliminate(moments, options):
        return [partial(by_cholesky_qr, moments)]
    if options.solver == "shifted_cholesky":
        return [_with_cheaper_triangle(moments, options)]
    moments = SparseMoments.of(moments)
    if options.suits_dual and not len(moments.upper.hi) and moments.n_rows < moments.n_features:
        return _for_wide_rows(moments, options)
    return _for_sparse_gram(moments, options, has_tried_dual=False)


def _for_sparse_gram(
    moments: SparseMoments, options: Options, has_tried_dual: bool
) -> list[Method]:
    log = options.log
    if not options.may_iterate:
        gram = _gram(moments.folded() if _is_held_as_rows(moments) else moments, options)
        counts = count_affordable(gram.G, minimum_degree(gram.G, _PATIENCE, log).order)
        return [partial(by_elimination, gram, counts)]

    gram, ordering = _gram(moments, options), None
    if not _is_held_as_rows(moments):
        ordering = minimum_degree(gram.G, 1, log)
        worth = _unless(forced().factor_work, _WORTH_FACTORING + _WORTH_PER_ENTRY * len(gram.G.hi))
        if (within := _count_within(gram, ordering, worth)) is not None:
            return [partial(by_elimination, gram, within)]
        log.say(f"a factor would take over {worth:.0e} multiply-adds, or too much memory")
    return _without_a_cheap_factor(moments, gram, ordering, options, has_tried_dual)


def _for_wide_rows(moments: SparseMoments, options: Options) -> list[Method]:
    """Factor X·Xᵀ if that is cheap. XᵀX is formed only if it is needed after all."""
    gram, has_short_rows = _gram(moments, options), is_worth_folding(moments)
    dual = row_gram(gram, _unless(forced().factor_work, _WORTH_FACTORING), options.log)

    def otherwise(rows: Source | None, options: Options) -> list[Method]:
        formed = moments.folded() if has_short_rows else moments
        return _for_sparse_gram(formed, options, has_tried_dual=dual is not None)

    if dual is None:
        return otherwise(None, options)
    # Ten digits and no rank will do only where XᵀX would not be factored either.
    return [partial(by_dual, gram, dual, options.may_iterate and not has_short_rows), otherwise]


def _with_cheaper_triangle(moments: AnyMoments, options: Options) -> Method:
    """Choose between a dense R and a sparse one for the paper's method."""
    counted, n = count_tree(moments, options), float(moments.n_design)
    is_dense_faster = n**3 / 6 < _COST_ON_TREE * counted.tree.work[-1]
    has_room = memory.has_room(memory.BYTES_PER_ENTRY_OF_R * n * (n + moments.n_targets))
    if is_dense_faster and has_room and forced().is_dense is None:
        return partial(by_cholesky_qr, moments if isinstance(moments, Moments) else moments.dense())
    require_room(counted, 'Use solver="auto", which does without that inverse.')
    return partial(by_tree, counted)


def _without_a_cheap_factor(
    moments: SparseMoments,
    gram: Gram[SparseDD],
    ordering: Ordering | None,
    options: Options,
    has_tried_dual: bool,
) -> list[Method]:
    """Iterate, with a costly factor of the shorter side in reserve."""
    m, n, is_rows = gram.n_rows, gram.width, _is_held_as_rows(moments)
    entries, most = (
        len(gram.G.hi) + 2 * len(gram.U.hi),
        _unless(forced().rescue_work, _WORTH_RESCUING),
    )
    reserve: list[Method] = []
    if is_rows and m < n:
        if not has_tried_dual and m**3 / 6 <= most and 100.0 * m * m < memory.available():
            reserve = [partial(by_penalised_dual if options.alpha else by_costly_dual, gram, most)]
    elif not is_rows or float(gram.U.lengths.max(initial=0)) ** 3 / 6 <= most:
        reserve = [partial(_by_costly_factor, moments, most)]  # The longest row fills a block.

    # Iterating need not go on for longer than even a dense factor would take.
    count = (min(m, n) if is_rows else n) ** 3 / 6 / (_TERMS_PER_ENTRY * entries)
    count = int(np.clip(count, _FEWEST_STEPS, _MOST_STEPS))
    steps = Steps(count, count)
    iterate: Method
    if options.alpha or m >= np.count_nonzero(gram.norms):
        iterate = partial(by_iteration, gram, moments, None if gram.U.height else ordering, steps)
    else:  # There are too many null vectors to find.
        if not reserve:
            steps = Steps(min(count, int(_FREE_VISITS / entries)), _MOST_STEPS_IF_LAST)
        iterate = partial(unpreconditioned, gram, steps)

    # A penalty makes iterating quick, so X·Xᵀ goes first only if it is quicker still.
    worth = _WORTH_FACTORING
    if options.alpha:
        worth = min(worth, _USUAL_STEPS_IN_ALL * _TERMS_PER_ENTRY * entries)
    return [*reserve, iterate] if is_rows and m < n and m**3 / 6 <= worth else [iterate, *reserve]


def _by_costly_factor(
    moments: SparseMoments, most_terms: float, rows: Source | None, options: Options
) -> Factor | None:
    """Search longer for an order. That is costly too, so it waits until iterating has failed."""
    try:
        gram = _gram(moments.folded() if _is_held_as_rows(moments) else moments, options)
    except MemoryError:
        return None
    ordering = minimum_degree(gram.G, _PATIENCE, options.log)
    counts = _count_within(gram, ordering, most_terms)
    if counts is None:
        return None
    options.log.say("iterating fell short, so the factor takes over")
    return by_elimination(gram, counts, rows, options)


def pays_to_eliminate(moments: Moments, options: Options) -> bool:
    n = moments.n_features
    if n <= _FEW_DENSE_COLUMNS or forced().is_dense:
        return False
    return options.is_sparse or bool(np.count_nonzero(moments.gram[0]) < SPARSE_SHARE * n * n)


def _is_held_as_rows(moments: SparseMoments) -> bool:
    """Whether `reading` found XᵀX not worth forming."""
    has_too_many = moments.long_rows.height > most_long_rows(moments.n_features)
    return has_too_many or not len(moments.upper.hi)


def _gram(moments: SparseMoments, options: Options) -> Gram[SparseDD]:
    return sparse_gram(moments, options.alpha, options.tol)


def _count_within(gram: Gram[SparseDD], ordering: Ordering, most_terms: float) -> Counts | None:
    try:
        counts = count_affordable(gram.G, ordering.order, most_terms)
    except MemoryError:
        return None
    return counts if counts.terms <= most_terms else None


def _unless(override: float | None, value: float) -> float:
    return value if override is None else override
