"""A fit, from the moments of the rows to coefficients, and what follows from it later."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._rows import Source
from .._rows.gram import WORST_NOISE, AnyMoments
from .._rows.sketch import with_sketch_of_held_rows
from .._rows.sparse_moments import SparseMoments
from .._rows.subset import of_columns
from .._runtime.jit import Integers, Mask
from .._runtime.lazy import cached_property
from .._runtime.log import SILENT
from .._solve.factor import Factor
from .._solve.null_space import NullSpace
from .._solve.null_vectors import with_null_vectors
from .._solve.options import Options
from .._solve.problem import Problem
from .._solve.refinement import ITERATED_ERROR
from .condition import condition_number
from .data import Data
from .plan import Attempt, plan, plan_factor
from .solution import Solution, solve

_CHEAP_REORDERING = 2e8  # Null vectors times their entries. Putting more in order can take minutes.


def fit(data: Data, options: Options, targets: Integers) -> tuple["Fit", Solution]:
    """Solve for some targets, by the first attempt of the plan that reaches its accuracy.

    If none does, the smallest residual wins. The caller issues the solution's warnings.
    """
    tried: list[tuple[Fit, Solution]] = []
    refusals: list[MemoryError] = []
    fallen_short: set[Attempt] = set()
    for attempt in plan(data.pattern, options):
        # An attempt that differs only in the null vectors that it may seek would fall short again.
        if (run := attempt._replace(reason="", most_null_vectors=0)) in fallen_short:
            continue
        if attempt.iterates and any(_defeats_iteration(found.factor) for found, _ in tried):
            continue
        try:
            if (factor := data.factor(attempt, options)) is None:
                continue
            factor, moments = with_null_vectors(factor, data.rows), data.moments(attempt.layout)
            solution = solve(factor, Problem(factor.gram, data.rows, targets), moments, options)
        except MemoryError as refusal:
            options.log.say(str(refusal))
            refusals.append(refusal.with_traceback(None))  # Its frames hold large arrays.
            continue
        options.log.say("solved to {:.0e} at step {}", solution.error, solution.n_steps)
        if solution.is_accepted:
            return Fit.of(moments, options, factor), solution
        fallen_short.add(run)
        tried.append((Fit.of(moments, options, factor), solution))
    if not tried:
        raise refusals[0]
    return min(tried, key=lambda pair: pair[1].residual_norms.sum())


def _defeats_iteration(factor: Factor) -> bool:
    """Whether a factor has met a singular value so small that an iteration would overlook it."""
    return WORST_NOISE * factor.amplification**2 > ITERATED_ERROR


def factorise(moments: AnyMoments, rows: Source | None, options: Options) -> Factor:
    """Return a factor of XᵀX without solving."""
    data = Data(rows, moments)
    factors = (data.factor(attempt, options) for attempt in plan_factor(data.pattern, options))
    return next(filter(None, factors))


def _by_solving(moments: AnyMoments, options: Options) -> Factor:
    """Return the factor of the first attempt in the plan that converges for the first target."""
    return fit(Data(None, moments), options, np.arange(1))[0].factor


class Fit:
    """The moments of some rows, what was asked of them, and their factor.

    It holds nothing else of the rows. `tested_rank` counts the ones, and is None if the method did
    not test the rank. A stored model makes its factor when that is first read: by `make_factor`, or
    anew from the moments if it is implicit, and so was not stored.
    """

    def __init__(
        self,
        moments: AnyMoments,
        options: Options,
        method: str,
        tested_rank: int | None,
        make_factor: Callable[[], Factor] | None = None,
    ) -> None:
        self.moments, self.options, self.method = moments, options, method
        self.tested_rank, self.make_factor = tested_rank, make_factor

    @classmethod
    def of(cls, moments: AnyMoments, options: Options, factor: Factor) -> "Fit":
        rank = factor.rank if factor.is_exact else None
        found = cls(
            moments, options, factor.method, rank, None if factor.is_implicit else lambda: factor
        )
        vars(found)["factor"] = factor
        return found

    @cached_property
    def factor(self) -> Factor:
        if self.make_factor is not None:
            return self.make_factor()
        return _by_solving(self.moments, self.options)

    @cached_property
    def with_null_space(self) -> "Fit":
        """This fit, or one by a slower iteration if this one did without the null vectors."""
        moments, options = self.moments, self.options
        if options.alpha or moments.n_rows < moments.n_features or self.factor.is_rank_known:
            return self
        options = replace(options, solver="iterative", seeks_null_space=True, log=SILENT)
        data = Data(None, moments)
        factor = data.factor(next(plan(data.pattern, options)), options)
        is_found = factor is not None and factor.setup.has_converged
        return Fit.of(moments, self.options, factor) if factor and is_found else self

    def factor_of(self, columns: Integers) -> Factor:
        """Return a factor of some of A's columns alone."""
        if len(columns) == self.moments.n_design:
            return self.factor
        moments = of_columns(self.moments, columns)
        options = replace(self.options, min_norm=True, log=SILENT)
        if self.factor.is_implicit:
            return _by_solving(moments, options)
        return factorise(moments, None, replace(options, solver="direct"))

    @cached_property
    def _by_columns(self) -> Factor:
        """A factor that tells which columns are dependent. One of X·Xᵀ does not."""
        if not (self.factor.is_implicit and self.factor.is_exact):
            return self.factor
        moments = with_sketch_of_held_rows(SparseMoments.of(self.moments))
        return factorise(moments, None, replace(self.options, solver="direct"))

    @cached_property
    def support(self) -> Mask:
        """Mark the columns of [1, X] that do not depend on earlier ones."""
        factor = self._by_columns
        if factor.is_in_order:
            return factor.kept
        support = np.ones(self.moments.n_design, np.bool_)
        support[factor.null.last_columns(self.options.log)] = False
        return support

    @cached_property
    def dropped(self) -> NullSpace:
        """A null vector for each column outside `support`, with that column free."""
        factor = with_null_vectors(self._by_columns, None)
        return factor.null.freeing(np.flatnonzero(~self.support), self.options.log)

    def tied_to(self, j: int) -> Integers:
        """Return the unidentified columns of the shortest known null vector that moves column j."""
        factor, own = self.factor, self.factor.null
        # The vectors of `dropped` tend to mix fewer effects, but may have lost a weak tie.
        is_cheap = len(own) * len(own.vectors.hi) <= _CHEAP_REORDERING and not factor.is_implicit
        for null in [self.dropped, own] if is_cheap else [own]:
            N, across = null.vectors, null.vectors.T
            if len(vectors := across.columns[across.starts[j] : across.starts[j + 1]]):
                i = vectors[N.lengths[vectors].argmin()]
                columns = np.sort(N.columns[N.starts[i] : N.starts[i + 1]]).astype(np.int64)
                break
        else:
            columns = factor.tied_to(j)
        return columns[~factor.is_identified[columns]]

    @cached_property
    def condition(self) -> float:
        """An estimate of κ₂ from below, for X's kept columns, centred if there are ones."""
        return condition_number(self._by_columns, self.dropped)

    @property
    def has_variance(self) -> Mask:
        """Mark the coefficients that have one. A basic solution's are contrasts, so all do."""
        return self.factor.is_identified if self.options.min_norm else self.factor.kept
