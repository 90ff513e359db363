"""A fit, from the moments of the rows to coefficients, and what follows from it later."""

from collections.abc import Callable

import numpy as np

from .._rows import Source
from .._rows.gram import AnyMoments
from .._runtime.jit import Integers, Mask
from .._runtime.lazy import cached_property
from .condition import condition_number
from .direct import with_null_vectors
from .factor import Factor
from .iteration.krylov import Stalled
from .null_space import NullSpace
from .options import Options
from .plan import plan
from .problem import Problem
from .solution import Solution, solve


def fit(
    moments: AnyMoments, rows: Source | None, options: Options, targets: Integers
) -> tuple["Fit", Solution]:
    """Solve for some targets, by the first method in the plan that reaches its accuracy.

    `rows` is None if they cannot be read again. The caller issues the solution's warnings.
    """
    methods = plan(moments, options)
    for method in methods:
        try:
            factor = method(rows, options)
            factor = with_null_vectors(factor, Problem(factor.gram, rows))
            solution = solve(factor, Problem(factor.gram, rows, targets), moments, options)
        except Stalled:
            continue
        if solution.has_converged or method is methods[-1]:
            break
    options.log.say(f"solved in {solution.n_steps} steps, to {solution.error:.0e}")
    solution = solution._replace(is_fallback=method is not methods[0])
    return Fit.of(moments, options, factor), solution


def factorise(moments: AnyMoments, rows: Source | None, options: Options) -> Factor:
    """Return the factor without solving. The options must not allow iterating."""
    (method,) = plan(moments, options)
    return method(rows, options)


class Fit:
    """The moments of some rows, what was asked of them, and their factor.

    It holds nothing else of the rows. A stored model rebuilds its factor only when that is read,
    so what is known without it is kept beside it. `rank` counts the ones, and is None for an
    iteration.
    """

    def __init__(
        self,
        moments: AnyMoments,
        options: Options,
        method: str,
        rank: int | None,
        make_factor: Callable[[], Factor],
    ) -> None:
        self.moments, self.options, self.method, self.rank = moments, options, method, rank
        self._make_factor = make_factor

    @classmethod
    def of(cls, moments: AnyMoments, options: Options, factor: Factor) -> "Fit":
        rank = factor.rank if factor.is_exact else None
        return cls(moments, options, factor.method, rank, lambda: factor)

    @cached_property
    def factor(self) -> Factor:
        return self._make_factor()

    @cached_property
    def dropped(self) -> NullSpace:
        """A null vector for each column that depends on earlier ones, which is its free column."""
        factor = with_null_vectors(self.factor, Problem(self.factor.gram))
        return factor.null if factor.is_in_order else factor.null.in_callers_order()

    @cached_property
    def support(self) -> Mask:
        """Mark the other columns of [1, X]."""
        support = np.ones(self.moments.n_design, np.bool_)
        support[self.dropped.free] = False
        return support

    @cached_property
    def condition(self) -> float:
        """An estimate of κ₂ from below, for X's kept columns, centred if there are ones."""
        return condition_number(self.factor, self.dropped)

    @property
    def has_variance(self) -> Mask:
        """Mark the coefficients that have one. A basic solution's are contrasts, so all do."""
        return self.factor.is_identified if self.options.min_norm else self.factor.kept
