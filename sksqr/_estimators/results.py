"""The regressor's fitted attributes, from moments: at once, or when one is first read."""

import os
import threading
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._fit import reading
from .._fit.data import Data
from .._fit.fit import Fit, fit
from .._fit.unread import Unread
from .._fit.variances import coefficient_errors
from .._kernels.powers import ldexp
from .._rows import Source
from .._rows.gram import AnyMoments
from .._runtime import memory
from .._runtime.jit import Floats
from .._solve.options import Options


class Request(NamedTuple):
    """One call's options, and what the regressor adds to the solver's."""

    options: Options  # With the least alpha.
    alphas: Floats  # One for each target.
    is_flat: bool  # Whether y came as a vector.


class Outcome(NamedTuple):
    """What lazy results read of the solve, since the caller may change the public attributes."""

    coefficients: Floats  # A row for each column of [1, X], and a column for each target.
    residual_norms: Floats  # With the penalty. NaN if an earlier release did not store them.
    residual_std: Floats  # NaN if there is none.
    options: Options
    alphas: Floats
    is_flat: bool


class Pending:
    """A stream's moments in `reading.extended`'s parts, its unread batches and its last request."""

    def __init__(
        self, parts: list[AnyMoments], request: Request, unread: Unread | None = None
    ) -> None:
        self.parts, self.request, self.unread = parts, request, unread or Unread()
        self._results: dict[str, Any] = {}
        self._locks: dict[int, threading.Lock] = {}  # A forked child must not wait on its parent's.

    def with_unread(self, rows: Source) -> "Pending | None":
        """Return the stream with one more batch, if that may wait to be read."""
        if not self.parts or not self.parts[0].n_rows:
            return None
        unread = self.unread.extended(rows, self.parts)
        return None if unread is None else Pending(self.parts, self.request, unread)

    def all_parts(self) -> list[AnyMoments]:
        return self.unread.added_to(self.parts)

    def results(self) -> dict[str, Any]:
        """Solve once, however many threads ask. After an error, the next to ask tries again."""
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            if not self._results:
                with memory.advising(self.request.options.how_to_iterate(is_stream=True)):
                    data = Data(None, reading.total(self.all_parts()))
                    self._results = solve_for_attributes(data, self.request)
            return self._results


def solve_for_attributes(data: Data, request: Request) -> dict[str, Any]:
    """Solve, and return the attributes by name."""
    options, alphas, is_flat = request
    norms, n_steps, groups = np.empty(len(alphas)), 0, []
    for alpha in sorted(set(alphas.tolist()), reverse=True):  # The attributes describe the last.
        targets = (alphas == alpha).nonzero()[0]
        own = options if alpha == options.alpha else replace(options, alpha=alpha)
        found, solution = fit(data, own, targets)
        solution.warn()
        groups.append((targets, solution.coefficients))
        norms[targets], n_steps = solution.residual_norms, n_steps + solution.n_steps

    moments = found.moments
    coefficients = np.empty((moments.n_design, len(alphas)))
    for targets, values in groups:
        coefficients[:, targets] = values
    coef, intercept = as_coef_and_intercept(coefficients, moments.ones, is_flat, 0.0)
    solver = "shifted_cholesky" if options.solver == "shifted_cholesky" else "direct"
    attributes = {
        "coef_": coef,
        "intercept_": intercept,
        "solver_": "iterative" if found.tested_rank is None else solver,
        "method_": found.method,
        "n_iter_": n_steps,
        "shift_": solution.shift,
        "_moments": moments,
        "_fit": found,
    }
    # Weights are precisions here, as in weighted least squares: each row is one observation.
    rank = None if np.count_nonzero(alphas) else found.tested_rank
    df = np.nan if rank is None else moments.n_rows - rank
    sigma = norms / df**0.5 if df > 0 else np.full(len(alphas), np.nan)
    attributes["_outcome"] = Outcome(coefficients, norms, sigma, options, alphas, is_flat)
    if found.tested_rank is None:
        return attributes
    return attributes | {
        "rank_": found.tested_rank - moments.ones,
        "n_passes_": solution.n_passes,
        "df_resid_": df,
        "residual_std_": float(sigma[0]) if is_flat else sigma.copy(),
    }


def standard_errors(found: Fit, outcome: Outcome) -> tuple[Floats, Any]:
    """Return those of `coef_` and of `intercept_`."""
    fractions, powers = np.frexp(outcome.residual_std)
    stderr = np.full(outcome.coefficients.shape, np.nan)
    if not np.isnan(fractions).all():
        units = powers - found.factor.gram.exponents[:, None]
        with np.errstate(over="ignore"):
            stderr = ldexp(np.outer(coefficient_errors(found), fractions), units)
    return as_coef_and_intercept(stderr, found.moments.ones, outcome.is_flat, np.nan)


def as_coef_and_intercept(
    values: Floats, ones: int, is_flat: bool, absent: float
) -> tuple[Floats, Any]:
    """Shape values for the columns of [1, X] as `coef_` and `intercept_`."""
    slopes = values[ones:].T.copy()
    if not ones:
        return slopes[0] if is_flat else slopes, absent
    return (slopes[0], float(values[0, 0])) if is_flat else (slopes, values[0].copy())
