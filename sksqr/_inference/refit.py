"""Get a regressor's `Fit`: its own, or a new one from the training data if it has only results."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._fit.data import Data
from .._fit.fit import fit
from .._fit.solution import Solution
from .._input.data import is_dask
from .._input.dispatch import check_beside, open_rows
from .._kernels.powers import ldexp
from .design import Design
from .estimates import Estimates, check_penalty
from .training import SAME_NORM, UNREPEATABLE, refuse_data


def estimates_of(
    design: Design, X: Any, y: Any, sample_weight: Any, *, allows_penalty: bool = False
) -> Estimates:
    """Return the model's results with their `Fit`. The model stays as it is."""
    model = design.estimator
    outcome = model._outcome
    check_penalty(outcome, is_allowed=allows_penalty)
    if "_fit" in vars(model):
        return Estimates(outcome, model._fit.with_null_space)
    if X is None or y is None:
        raise ValueError(
            "This model was stored with only its results, because it iterated, or X was wide or "
            "had long rows. Pass the training data as X and y, with any sample_weight."
        )
    X, y = design.matrix(X), check_beside(y, "y")
    solver = "direct" if is_dask(X) else outcome.options.solver
    options = replace(outcome.options, solver=solver, is_sparse=sparse.issparse(X))
    rows = open_rows(X, y, sample_weight, design.ones, options.log)
    data, n_targets = Data.of(rows, options), math.prod(np.shape(y)[1:])
    if not data.n_rows:
        refuse_data("X has no rows of positive weight")
    if n_targets != len(outcome.alphas):
        refuse_data(f"y has {n_targets} targets, and the fit had {len(outcome.alphas)}")
    found, solution = fit(data, options, np.arange(n_targets))
    estimates = Estimates(outcome, found.with_null_space)
    if not _is_repeated(estimates, solution):
        refuse_data(
            "A new fit gives other results, so X, y or the weights have other values"
            + UNREPEATABLE * bool(design.steps)
        )
    return estimates


def _is_repeated(estimates: Estimates, solution: Solution) -> bool:
    """Compare a new solution with the stored one, in scaled units, where y has a norm near 1."""
    outcome, n = estimates.outcome, estimates.moments.n_design
    units, of_y = estimates.units(np.arange(n)).T, estimates.exponents[n:]
    with np.errstate(over="ignore", invalid="ignore"):  # Only other data could overflow.
        new, old = ldexp(solution.coefficients, -units), ldexp(outcome.coefficients, -units)
        allowed = SAME_NORM * np.hypot(np.linalg.norm(new, axis=0), 1.0)
        if not (np.linalg.norm(new - old, axis=0) <= allowed).all():
            return False
        new, old = ldexp(solution.residual_norms, -of_y), ldexp(outcome.residual_norms, -of_y)
    return not (np.abs(new - old) > SAME_NORM * new + estimates.rounding).any()  # NaN passes.
