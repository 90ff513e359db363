"""Least squares through the dense factor, with classical inference."""

from typing import NamedTuple

import numpy as np

from .._dense.factorisation import Factorisation, unscaled
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._runtime.jit import Floats, Mask
from .min_norm import null_space
from .regression import regress


class Solution(NamedTuple):
    """In the caller's units, with a row for each column of [1, X] and a column for each target."""

    coefficients: Floats
    stderr: Floats  # NaN where it has no meaning.
    residual_std: Floats
    df_resid: float
    null_space: Floats  # Scaled, with unit columns. Rows not orthogonal to it have no unique fit.
    error: float  # The relative error left by refinement.
    cancellation: float  # The relative change in the fitted values from rounding the coefficients.
    n_steps: int


def solve(factor: Factorisation, *, min_norm: bool) -> Solution:
    gram = factor.gram
    design, targets = slice(gram.features.stop), np.arange(gram.features.stop, gram.width)
    V, squares, errors, n_steps = regress(factor, targets, precise=True)

    N, cancellation = DD.zeros(gram.width, 0), 0.0
    if min_norm and len(factor.dropped):
        null, basic_sizes = null_space(factor), np.linalg.norm(V.hi, axis=0)
        N, V = null.N, null.minimise_norm(V)
        cancellation = UNIT_ROUNDOFF * float((np.abs(V.hi).max(axis=0) / basic_sizes).max())
    directions = N.hi[design] / np.linalg.norm(N.hi, axis=0)

    # Weights are precisions here, as in weighted least squares: each row is one observation.
    df_resid = np.nan if gram.penalty.any() else gram.moments.n_rows - len(factor.kept)
    sigma = np.sqrt(squares / df_resid) if df_resid > 0 else np.full(len(targets), np.nan)
    spread = np.full(design.stop, np.nan)
    spread[factor.kept] = np.linalg.norm(factor.T.hi, axis=1)  # √diag(G⁻¹)
    spread[_is_undetermined(directions, spread, factor.tol)] = np.nan

    exponents = gram.exponents[targets] - gram.exponents[design, None]
    with np.errstate(over="ignore"):
        stderr = np.ldexp(np.outer(spread, sigma), exponents)
    return Solution(
        coefficients=unscaled(V.hi[design], exponents, "A coefficient"),
        stderr=stderr,
        residual_std=np.ldexp(sigma, gram.exponents[targets]),
        df_resid=df_resid,
        null_space=directions,
        error=float(errors.max()),
        cancellation=cancellation,
        n_steps=n_steps,
    )


def _is_undetermined(directions: Floats, spread: Floats, tol: float) -> Mask:
    """Mark the coefficients that a null vector moves by more than the data's rounding explains."""
    moved: Floats = np.abs(directions).max(axis=1, initial=0.0)
    explained: Floats = np.fmin(tol * spread, tol**0.5)
    return moved > explained
