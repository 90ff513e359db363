"""Least squares without a dense factor.

Fixed-effect models have many sparse columns and a few dense covariates. The few bring the trouble:
mixed units, large means, dependence up to rounding. So conjugate gradients see only the many. They
take those out of each covariate and of y, and Gram–Schmidt does the rest (Frisch–Waugh–Lovell).
"""

from typing import NamedTuple

import numpy as np

from .._dense.factorisation import unscaled
from .._dense.shift import Rule
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._rows.reader import Reader
from .._runtime.jit import Floats
from .._runtime.log import Log
from .min_norm import NullSpace
from .refiner import TARGET_ERROR, Accuracy, Refiner
from .system import System

_MAX_PROJECTIONS = 4  # Twice is enough, unless the covariates are nearly dependent.


class Solution(NamedTuple):
    coefficients: Floats  # A row for each column of [1, X] and a column for each target.
    n_steps: int
    shift: float
    failure: str  # Empty on success.


def solve(reader: Reader, alpha: float, rule: Rule, log: Log) -> Solution:
    refiner = _refiner(System(reader, alpha), rule, log)
    system = refiner.system
    design = slice(system.features.stop)

    basis = DD.zeros(reader.width, 0)  # A·basis is orthonormal, and orthogonal to the many.
    combinations, N = system.covariates.combinations(system.exponents)
    for j in range(combinations.shape[1]):
        v, norm = _orthogonalise(refiner, combinations[:, j : j + 1], basis)
        if norm > system.tol * np.linalg.norm(system.norms * v.hi[system.features, 0]):
            basis = basis.beside(v / DD.of(np.array([[norm]])))
        else:
            N = N.beside(v)

    V = DD.zeros(reader.width, 0)
    for target in range(design.stop, reader.width):
        start = DD.of(-np.eye(reader.width, 1, -target))
        V = V.beside(_orthogonalise(refiner, start, basis)[0])
    V = NullSpace(N, system.features, system.exponents, system.tol).minimise_norm(V)
    exponents = system.exponents[design.stop :] - system.exponents[design, None]
    coefficients = unscaled(V.hi[design], exponents, "A coefficient")
    return Solution(coefficients, refiner.n_steps, refiner.reported_shift, refiner.failure())


def _refiner(system: System, rule: Rule, log: Log) -> Refiner:
    """Return a refiner that scales only those outliers whose scale leaves least norm unchanged."""
    refiner = Refiner(system, rule, log)
    if not system.outliers.any():
        return refiner
    # Those are the ones that no null vector involves. Solving X·x = 0 from a start on the outliers
    # leaves a null vector that involves all the others.
    start = np.random.default_rng(0).uniform(1, 2, len(system.outliers)) * system.outliers
    V = refiner.refine(system.advance(DD.zeros(len(system.exponents), 1), start), scale=1.0)[0]
    is_involved = system.outliers & (np.abs(V.hi[system.features, 0]) > TARGET_ERROR)
    if is_involved.any():
        return Refiner(system.without_outliers(is_involved), rule, log)
    refiner.accuracy = Accuracy(0.0, 0.0)
    return refiner


def _orthogonalise(refiner: Refiner, v: DD, basis: DD) -> tuple[DD, float]:
    """Take the active columns and the basis out of A·v. Return the new v, and ‖A·v‖."""
    system = refiner.system
    v = system.with_intercept(v)
    for _ in range(_MAX_PROJECTIONS):
        v, residual = refiner.refine(v)
        if not basis.shape[1]:
            break
        parts = basis.T @ residual.image
        v -= basis @ parts
        rounding = UNIT_ROUNDOFF * np.linalg.norm(system.spreads * v.hi[system.features, 0])
        if np.linalg.norm(parts.hi) <= TARGET_ERROR / 100 * residual.norm + rounding:
            break
    return v, residual.norm
