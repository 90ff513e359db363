"""A regressor's results in scaled units."""

from typing import Any

import numpy as np

from .._estimators.results import Outcome
from .._fit.fit import Fit
from .._fit.solution import with_all_digits
from .._kernels.dd import DD
from .._kernels.loading import GREATEST, LEAST
from .._kernels.powers import ldexp
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._solve.problem import Problem
from .._solve.refinement import ITERATED_ERROR

_CONSTANT = 1e-28  # A target with no more than this share of its squares about its mean.
# Of y and of the terms of A·coef. It covers a y that was summed from hundreds of terms, and the
# Gram matrix's noise in a residual sum of squares.
_ROUNDING = 3e-15


def refuse_penalty(name: str, value: Any) -> None:
    raise ValueError(
        f"sksqr.inference needs {name}=0, but this model is penalised with {name}={value}. A "
        "penalty biases the coefficients and hides dependent columns, so errors and "
        f"aliases lose their meaning. Fit again with {name}=0."
    )


def check_penalty(outcome: Outcome, *, is_allowed: bool) -> None:
    alphas = np.unique(outcome.alphas)
    shown = alphas[0] if len(alphas) == 1 else outcome.alphas.tolist()
    if alphas.any() and not is_allowed:
        refuse_penalty("alpha", shown)
    if len(alphas) > 1:
        raise ValueError(
            "Each alpha has its own hat matrix, so leverage needs one alpha for all targets. "
            f"This model has alpha={shown}. Fit a model for each alpha."
        )


class Estimates:
    def __init__(self, outcome: Outcome, fit: Fit) -> None:
        self.outcome, self.is_flat = outcome, outcome.is_flat
        self.fit, self.moments, self.factor = fit, fit.moments, fit.factor

    @property
    def df_resid(self) -> int:
        return self.moments.n_rows - self.factor.rank

    @cached_property
    def coef(self) -> Floats:
        """In the caller's units, with a row for each target and the intercept first."""
        return self.outcome.coefficients.T

    @property
    def exponents(self) -> Integers:
        """Those of [1, X, y]."""
        return np.append(self.factor.gram.exponents, self.factor.gram.targets.exponents)

    def units(self, chosen: Integers) -> Integers:
        """Return the exponents that unscale some coefficients, with a row for each target."""
        return self.exponents[self.moments.n_design :, None] - self.exponents[chosen]

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self.factor.gram, None, np.arange(self.moments.n_targets))

    @cached_property
    def coefficients(self) -> DD:
        """Scaled, with a column for each target."""
        rounded = ldexp(self.coef, -self.units(np.arange(self.moments.n_design))).T
        return with_all_digits(self.factor, self._problem, DD.of(rounded))

    @cached_property
    def residual_squares(self) -> Floats:
        if not np.isnan(self.outcome.residual_std).any():  # The fit had the rows to go by.
            exponents = self.exponents[self.moments.n_design :]
            return ldexp(self.outcome.residual_std, -exponents) ** 2 * self.df_resid
        return self.squares_by_moments

    @cached_property
    def squares_by_moments(self) -> Floats:
        """The residual sums of squares that `coefficients` leave in the training data."""
        return self._problem.squares(self.coefficients, self._problem.gradient(self.coefficients))

    @cached_property
    def constants(self) -> Integers:
        """The columns of [1, X] that are the same number, not 0, in every row."""
        moments = self.moments
        survey, is_full = moments.survey[:, moments.features], moments.is_full[moments.features]
        own = np.flatnonzero((survey[LEAST] == survey[GREATEST]) & is_full) + moments.ones
        return np.append(np.arange(moments.ones), own)

    @cached_property
    def rounding(self) -> Floats:
        """For each target, the norm of the residuals that rounding alone could leave."""
        gram, share = self.factor.gram, _ROUNDING if self.factor.is_exact else ITERATED_ERROR
        terms = gram.growths(self.coefficients.hi)
        return share * np.hypot(np.sqrt(gram.targets.squares.hi), terms)

    @property
    def is_exact_fit(self) -> Mask:
        """Mark the targets whose residuals are no more than rounding."""
        return self.residual_squares <= self.rounding**2

    def r_squared(self, constant: DD | None) -> Floats:
        """Compare with the mean given a v for which A·v is constant, or else with zero."""
        gram = self.factor.gram
        total = gram.targets.squares
        if constant is not None:
            cross = (constant.T @ gram.targets.cross)[0]
            total -= cross * cross / (constant.T @ gram.times(constant))[0]
        varies = total.hi > _CONSTANT * gram.targets.squares.hi
        return 1 - self.residual_squares / np.where(varies, total.hi, np.nan)
