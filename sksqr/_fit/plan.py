"""Choose the route, once, before the rows are read.

A plan is a list of attempts. Each names a method, how to hold the Gram matrix for it, and what it
may spend. `fit` makes them in turn. One gives way to the next if a count shows that it would pass
its budget, if it runs out of memory, or if its answer falls short.
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

from .._factors.iteration.krylov import StepLimits
from .._runtime import memory
from .._solve.options import Budgets, Options
from .pattern import Pattern
from .reading import DENSE, ROWS_ONLY, SPARSE, SPARSE_SHARE, Layout

# Costs, in the multiply-adds of a sparse factor.
_PER_PRODUCT = 25  # Of forming a sparse Gram matrix.
_PER_GRAM_ENTRY = 100  # Of forming it and ordering it.
_PER_VISIT = 5  # Of an iteration's step, for each entry of X.
_ON_TREE = 2  # A multiply-add on the tree takes as long as this many of a dense triangle's.
_USUAL_STEPS = 50  # Of an iteration on a well-conditioned X, in all.
_QUICK_STEPS = StepLimits(300, 300)  # If a run needs more, another method is likely better.
_RUNS = 4  # Of conjugate gradients, in a fit that also seeks a few null vectors.
# Where no factor can follow, a run may take up to this many steps to get as far as scikit-learn's.
_MOST_STEPS = 50_000
_GRAM_PER_ENTRY = 5  # G is always worth forming if it has only this many entries for each of X's.
_MANY_ENTRIES = 7e7  # So large an X takes seconds to read, so its factor may take twice as long.
_DUAL_PRODUCTS = 30  # X·Xᵀ may take this many times the products of XᵀX to form.
_FEW_ROWS = 5000  # See `_needs_no_scaling`.
_FEW_NULL_VECTORS, _MOST_NULL_VECTORS = 8, 64  # A preconditioner needs a solve to find each.
_PATIENCE = 30  # The search for an order may take this much longer if a factor is the only way.


Method: TypeAlias = Literal["dense", "tree", "elimination", "dual", "preconditioned", "plain"]


class Attempt(NamedTuple):
    method: Method
    layout: Layout
    reason: str
    most_work: float = math.inf  # For a factor,
    patience: float = 1  # and for the search for its order.
    may_be_inexact: bool = False  # Whether a factor of X·Xᵀ that gives only ten digits will do.
    steps: StepLimits = StepLimits(0, 0)  # For an iteration,
    most_null_vectors: int = 0  # and for its search for the null space.

    @property
    def iterates(self) -> bool:
        return self.method in ("preconditioned", "plain")


def plan(X: Pattern, options: Options) -> Iterator[Attempt]:
    """Yield the attempts of a least-squares fit. Those after one that succeeds cost nothing."""
    budgets, is_auto = options.budgets, options.solver == "auto"
    always_factors = X.n_columns <= budgets.always_factored or not (options.is_sparse or X.is_wide)
    if not options.may_iterate or (is_auto and always_factors):
        if options.is_sparse and _suits_dual(X, options):
            yield Attempt("dual", ROWS_ONLY, "X is wide, so X·Xᵀ is the smaller")
        yield from plan_factor(X, options)
        if options.may_iterate:
            yield from _iterations(X, options, ROWS_ONLY, "XᵀX does not fit in memory")
        return

    quick_work = budgets.quick_work * (1 + X.entries / _MANY_ENTRIES)
    may_afford = may_form_gram(X, options) and not X.fills_past(quick_work, budgets)
    gram = layout_of_gram(X, options, may_be_dense=False)

    if is_auto and may_afford and options.alpha:
        yield from _quick_attempts(X, options, gram, quick_work)
    if is_auto and _suits_dual(X, options) and (may_afford or X.n_rows**3 / 6 <= quick_work):
        reason = "X is wide, and a factor of X·Xᵀ may take only seconds"
        yield Attempt("dual", ROWS_ONLY, reason, quick_work, may_be_inexact=not may_afford)
    if is_auto and may_afford:
        yield Attempt("elimination", gram, "a factor may take only seconds", quick_work)
    reason = "a factor would take more than seconds" if is_auto else "it was asked for"
    is_at_hand = is_auto or _PER_PRODUCT * X.products < _QUICK_STEPS.most * _PER_VISIT * X.entries
    is_on_gram = may_afford and is_at_hand and X.has_small_gram
    yield from _iterations(X, options, gram if is_on_gram else ROWS_ONLY, reason)
    yield from _rescues(X, options, gram)


def _quick_attempts(
    X: Pattern, options: Options, gram: Layout, quick_work: float
) -> Iterator[Attempt]:
    """A penalised fit has no standard errors, so a factor must compete with iterating on time."""
    work = min(_USUAL_STEPS * _PER_VISIT * X.entries, quick_work)
    is_quick_to_form = _PER_PRODUCT * X.products < work and X.has_small_gram
    if is_quick_to_form and not X.fills_past(work, options.budgets):
        yield Attempt("elimination", gram, "a factor may be as quick as iterating", work)
    reason = "a penalty often makes iterating quick"
    if _needs_no_scaling(X, options):
        yield Attempt("plain", ROWS_ONLY, reason, steps=_QUICK_STEPS)
    else:
        yield Attempt(
            "preconditioned", gram if is_quick_to_form else ROWS_ONLY, reason, steps=_QUICK_STEPS
        )


def _iterations(X: Pattern, options: Options, layout: Layout, reason: str) -> Iterator[Attempt]:
    """A preconditioner saves steps, but needs the null vectors for least norm, at a solve each.

    So try a short plain run if X suits one, then a preconditioner that may seek a few null vectors,
    then a long plain run, and last a preconditioner that may seek many.
    """
    # A run need not go on for longer than even a dense factor would take.
    size, per_step = min(X.n_rows, X.n_columns), _PER_VISIT * max(X.entries, 1)
    count = min(max(int(size**3 / 6 / per_step / _RUNS), _QUICK_STEPS.most), options.budgets.steps)
    plain = Attempt("plain", ROWS_ONLY, reason, steps=StepLimits(count, count))
    preconditioned = plain._replace(method="preconditioned", layout=layout)

    if X.is_wide and not options.alpha:  # It has too many null vectors to find.
        patient = StepLimits(min(count, int(options.budgets.quick_work / per_step)), _MOST_STEPS)
        yield plain if any(_rescues(X, options, layout)) else plain._replace(steps=patient)
        return
    if not options.seeks_null_space:
        if layout == ROWS_ONLY and _needs_no_scaling(X, options):
            yield plain._replace(steps=min(plain.steps, _QUICK_STEPS))
            reason = "X needs a preconditioner"
        yield preconditioned._replace(reason=reason, most_null_vectors=_FEW_NULL_VECTORS)
        reason = "X may have many null vectors"
        yield plain._replace(reason=reason)
    yield preconditioned._replace(reason=reason, most_null_vectors=_MOST_NULL_VECTORS)


def _needs_no_scaling(X: Pattern, options: Options) -> bool:
    """Whether a plain iteration is likely to be the quicker.

    Under a penalty X must be wide. Many eigenvalues then equal alpha, until they are scaled, and
    with few rows that matters more than uneven columns do.
    """
    return X.is_wide and (X.n_rows <= _FEW_ROWS or X.is_even) if options.alpha else X.is_even


def _rescues(X: Pattern, options: Options, layout: Layout) -> Iterator[Attempt]:
    """Yield the factors that may take over if iterating falls short."""
    budgets, reason = options.budgets, "iterating fell short"
    may_afford = not X.fills_past(budgets.most_work, budgets)
    if _has_dual(X, budgets) and (may_afford or X.n_rows**3 / 6 <= budgets.most_work):
        may_be_inexact = not (may_afford and may_form_gram(X, options))
        yield Attempt("dual", ROWS_ONLY, reason, budgets.most_work, may_be_inexact=may_be_inexact)
    if may_afford:
        yield Attempt("elimination", layout, reason, budgets.most_work, _PATIENCE)


def plan_factor(X: Pattern, options: Options) -> Iterator[Attempt]:
    """Yield the attempts at a factor of XᵀX, whatever it costs."""
    budgets, n, layout = options.budgets, X.n_columns, layout_of_gram(X, options)
    has_few_zeros = X.formed_layout is None or X.gram_entries > SPARSE_SHARE * n * n / 2
    is_full = has_few_zeros and not options.is_sparse
    if layout == DENSE and (is_full or n <= max(budgets.few_columns, budgets.few_dense_columns)):
        yield Attempt("dense", DENSE, "XᵀX is small or dense, and suits the paper's method")
    elif options.solver != "shifted_cholesky":
        yield Attempt("elimination", layout, "XᵀX is sparse", patience=_PATIENCE)
    elif n <= budgets.most_dense_columns and _has_room_for_dense(X):
        yield Attempt("tree", layout, "a sparse R may be quicker", n**3 / 6 / _ON_TREE)
        yield Attempt("dense", layout, "a dense R is quicker")
    else:
        yield Attempt("tree", layout, "a dense R does not fit in memory")


def plan_leave_one_out(
    X: Pattern, options: Options, most_work: float, dual_work: float
) -> Iterator[Attempt]:
    """Yield the ways to exact leave-one-out, the cheapest first. They fail on different input."""
    (factor,) = plan_factor(X, options)
    has_dual = dual_work <= most_work and X.n_rows <= options.budgets.most_dual_rows
    is_cheaper = has_dual and _PER_GRAM_ENTRY * X.gram_entries < dual_work
    if is_cheaper and not X.fills_past(dual_work, options.budgets):
        yield factor._replace(most_work=dual_work, patience=1)
    if has_dual:
        yield Attempt("dual", ROWS_ONLY, "X is wide, so X·Xᵀ is the smaller")
    if not X.fills_past(most_work, options.budgets):
        yield factor._replace(most_work=most_work, patience=1)


def layout_of_gram(X: Pattern, options: Options, may_be_dense: bool = True) -> Layout:
    """Return the quicker way to form XᵀX."""
    budgets, n = options.budgets, X.n_columns
    if X.formed_layout is not None:
        return X.formed_layout
    if may_be_dense and n <= budgets.few_columns:
        return DENSE
    if X.without_long_rows(budgets) is not X:
        return budgets.long_row
    if not (may_be_dense and n <= budgets.most_dense_columns and X.is_gram_dense):
        return SPARSE
    # Where memory is short, a sparse G is slower to form, but short rows may leave it small enough.
    has_short_rows = X.lengths.max(initial=0) <= budgets.long_row < n
    return SPARSE if has_short_rows and not _has_room_for_dense(X) else DENSE


def may_form_gram(X: Pattern, options: Options) -> bool:
    """Whether XᵀX is small enough beside X, so that holding the rows is no better."""
    most = options.budgets.gram_entries
    entries = X.without_long_rows(options.budgets).gram_entries
    return X.formed_layout is not None or entries <= most + _GRAM_PER_ENTRY * X.entries * (most > 0)


def _has_room_for_dense(X: Pattern) -> bool:
    n = float(X.n_columns)
    return memory.has_room(memory.BYTES_PER_ENTRY_OF_R * n * (n + X.n_ones_and_targets))


def _has_dual(X: Pattern, budgets: Budgets) -> bool:
    has_size = X.n_columns > budgets.fewest_for_dual and X.n_rows <= budgets.most_dual_rows
    return has_size and X.is_wide


def _suits_dual(X: Pattern, options: Options) -> bool:
    """X·Xᵀ gives only least norm, and under a penalty only ten digits."""
    if options.alpha or options.needs_columns or options.solver == "shifted_cholesky":
        return False
    return _has_dual(X, options.budgets) and X.dual_products <= _DUAL_PRODUCTS * X.products
