"""The regressor's fitted attributes, from moments: at once, or when one is first read."""

import os
import threading
from typing import Any, NamedTuple

import numpy as np

from .._cholesky_qr.rank import tolerance
from .._cholesky_qr.shift import Rule
from .._kernels.powers import ldexp
from .._rows import Source
from .._runtime.jit import Floats
from .._runtime.log import SILENT, Log
from .._runtime.warn import warn
from .._solve import reading
from .._solve.factor import Settings
from .._solve.fitted import Fitted
from .._solve.reading import AnyMoments
from .._solve.refinement import Factored
from .._solve.solver import Request, solve
from .base import check_one_look


class Options(NamedTuple):
    """What one call asks of the solver. These fields are part of the stored format."""

    alphas: Floats  # One for each target.
    tol: float | None
    shift: Rule
    min_norm: bool
    solver: str
    may_iterate: bool
    is_sparse: bool  # Whether X came as a sparse matrix.
    is_flat: bool  # Whether y came as a vector.
    verbose: int


class Pending:
    """A stream's moments, in `reading.extended`'s parts, and the options of its last batch."""

    def __init__(self, parts: list[AnyMoments], options: Options) -> None:
        self.parts, self.options = parts, options
        self._results: dict[str, Any] = {}
        self._locks: dict[int, threading.Lock] = {}  # A forked child must not wait on its parent's.

    def results(self, name: str) -> dict[str, Any]:
        """Solve once, however many threads ask. After an error, the next to ask tries again."""
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            if not self._results:
                log = Log(self.options.verbose, name)
                self._results = results(reading.total(self.parts), None, self.options, log)
            return self._results


def results(moments: AnyMoments, rows: Source | None, options: Options, log: Log) -> dict[str, Any]:
    """Solve, and return the attributes by name. `rows` is None if they cannot be read again."""
    alphas, tol = options.alphas, tolerance(options.tol, moments.single_precision)
    coefficients, n_steps = np.empty((moments.n_design, len(alphas))), 0
    for alpha in sorted(set(alphas.tolist()), reverse=True):  # The attributes describe the last.
        settings, targets = (
            Settings(tol, alpha, options.shift, log),
            np.flatnonzero(alphas == alpha),
        )
        request = Request(settings, options.min_norm, options.is_sparse, options.may_iterate)
        solver, found = solve(moments, rows, targets, request)
        coefficients[:, targets], n_steps = found.coefficients, n_steps + found.n_steps
        for message in found.warnings:
            warn(message)

    factor, request = solver.factor, request._replace(settings=settings._replace(log=SILENT))
    is_factored = isinstance(factor.accuracy, Factored)
    coef, intercept = _split(coefficients, moments.ones, options.is_flat, 0.0)
    attributes = {
        "coef_": coef,
        "intercept_": intercept,
        "solver_": "direct" if solver.has_taken_over else options.solver,
        "n_iter_": n_steps,
        "shift_": factor.shift,
        "_moments": moments,
        "_factor": Fitted(moments, request, solver.exponents, is_factored, lambda: factor),
    }
    if not is_factored:
        return attributes
    if rows is None:
        check_one_look(factor.accuracy.amplification)
    rank = int(np.count_nonzero(factor.kept))
    # Weights are precisions here, as in weighted least squares: each row is one observation.
    df = np.nan if alphas.any() else moments.n_rows - rank
    sigma = found.residual_norms / df**0.5 if df > 0 else np.full(len(alphas), np.nan)
    return attributes | {
        "rank_": rank - moments.ones,
        "n_passes_": factor.n_passes,
        "df_resid_": df,
        "residual_std_": float(sigma[0]) if options.is_flat else sigma,
    }


def standard_errors(fitted: Fitted, sigma: float | Floats, df: float) -> tuple[Floats, Any]:
    """Return those of `coef_` and of `intercept_`."""
    exponents = fitted.exponents
    spreads = fitted.variances.of_columns if df > 0 else np.full(len(exponents), np.nan)
    fractions, powers = np.frexp(np.atleast_1d(sigma))
    with np.errstate(over="ignore"):
        stderr = ldexp(np.outer(spreads, fractions), powers - exponents[:, None])
    return _split(stderr, fitted.moments.ones, np.ndim(sigma) == 0, np.nan)


def _split(values: Floats, ones: int, is_flat: bool, absent: float) -> tuple[Floats, Any]:
    """Shape values for the columns of [1, X] as `coef_` and `intercept_`."""
    slopes = values[ones:].T.copy()
    if not ones:
        return slopes[0] if is_flat else slopes, absent
    return (slopes[0], float(values[0, 0])) if is_flat else (slopes, values[0].copy())
