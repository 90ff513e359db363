"""The normal equations of the iterative solver, in rough doubles and exactly."""

import copy
import math
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from .._dense.rank import tolerance
from .._dense.shift import Rule, Sizes, entry_sizes, safe_shift, shift_for, unit_exponent
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD, column_dots
from .._kernels.loading import COUNT
from .._rows.local import LocalRows
from .._rows.moments import MAX_EXPONENT, exponents_of, largest_entries, powers_of_two
from .._rows.operator import Operator, dot
from .._rows.reader import Reader, is_single_precision
from .._runtime.jit import Floats, Integers, Mask
from .covariates import choose_covariates

# A column this many powers of two from the median norm would swamp the shift or drown in it.
_OUTLIER_EXPONENT = 10


class Residual(NamedTuple):
    gradient: Floats  # Xᵀ(y − X·x) − alpha·x, for centred X and the best intercept.
    norm: float  # The root of the objective.
    image: DD  # G·V for the centred [1, X, y].


class System:
    """Column j of [1, X, y] is divided by 2**exponents[j].

    All of X's columns share one exponent, so that least norm means the same in these units as in
    the caller's. Only `outliers` and `covariates` have their own. Conjugate gradients move the
    `is_active` columns: those that are neither covariates nor constant.
    """

    def __init__(self, reader: Reader, alpha: float) -> None:
        self.rows, self.alpha, self.ones = LocalRows(reader), alpha, reader.ones
        self.features = features = slice(reader.ones, reader.ones + reader.n_features)
        self.survey = self.rows.survey()
        self.exponents = self.rows.entry_exponents(self.survey)
        self.means = DD.zeros(reader.width, 1)
        if self.ones:
            sums = self.rows.gram_times(DD.of(np.eye(reader.width, 1)), self.exponents)
            self.means = sums / sums[:1]
        # In these units a column's entries are below about 1, so that no square overflows.
        means = self._feature_means() if self.ones else None
        self.operator = Operator(reader, self.exponents[features], means)
        self.spreads = self.norms = np.sqrt(self.operator.column_squares())
        if means is not None:
            self.norms = np.hypot(self.spreads, math.sqrt(reader.total_weight) * means)
        # Like the direct solver, drop a column that is constant up to its own rounding.
        self.tol = tolerance(None, is_single_precision(reader.X))
        self.varies = self.spreads > self.tol * self.norms

        sizes = self.exponents[features] + exponents_of(self.spreads)
        if alpha:
            sizes = np.maximum(sizes, math.frexp(math.sqrt(alpha))[1])
        self.common = int(np.median(sizes[self.varies])) if self.varies.any() else 0
        outliers = self.varies & (np.abs(sizes - self.common) > _OUTLIER_EXPONENT)
        self.covariates = choose_covariates(reader, alpha, self._dense_measurements(), outliers)
        self.is_active = self.varies.copy()
        self.is_active[self.covariates.columns] = False
        self.outliers = outliers & self.is_active
        self._rescale(np.where(self.is_active & ~outliers, self.common, sizes))

    def _feature_means(self) -> Floats:
        means: Floats = self.means.hi[self.features, 0] * 2.0 ** -self.exponents[0]
        return means

    def _dense_measurements(self) -> Mask:
        survey = self.survey[:, self.features]
        largest = largest_entries(survey) * powers_of_two(-self.exponents[self.features])
        is_dummy = np.isclose(self.norms, largest * np.sqrt(survey[COUNT]), rtol=1e-9, atol=0)
        dense: Mask = self.varies & ~is_dummy & (survey[COUNT] > self.rows.reader.total_weight / 4)
        return dense

    def without_outliers(self, columns: Mask) -> Self:
        """Return the system with these columns back on the common exponent."""
        other = copy.copy(self)
        other.outliers = self.outliers & ~columns
        other._rescale(np.where(columns, self.common, self.exponents[self.features]))
        return other

    def _rescale(self, exponents: Integers) -> None:
        features, before = self.features, self.exponents
        self.exponents = before.copy()
        self.exponents[features][self.varies] = exponents[self.varies]
        self.exponents = self.exponents.clip(-MAX_EXPONENT, MAX_EXPONENT)
        scale = powers_of_two(before - self.exponents)
        self.means = self.means.scaled(scale[:, None])
        self.operator = self.operator.scaled(scale[features] * self.is_active)
        self.spreads = self.spreads * scale[features] * self.varies
        self.inverse_spreads = self.is_active / np.where(self.is_active, self.spreads, 1.0)
        self.norms = self.norms * scale[features]
        self.penalty = np.ldexp(self.alpha * self.varies, -2 * self.exponents[features])
        gaps = (self.common - self.exponents[features]) * self.varies
        self.to_common = powers_of_two(gaps.clip(-400, 400))  # Clipped so that it can be squared.
        magnitudes = abs(self.operator.B)
        # ‖G‖₂ ≤ ‖|B|ᵀ|B|‖_∞
        self.gram_norm = float((magnitudes.T @ (magnitudes @ np.ones(len(scale[features])))).max())

    def gram_times(self, v: Floats) -> tuple[Floats, float]:
        image, curvature = self.operator.gram_times(v)
        if not self.alpha:
            return image, curvature
        return image + self.penalty * v, curvature + dot(v, self.penalty * v)

    def rounding(self, curvature: float) -> float:
        """Bound the rounding error in the G·v of `gram_times`, given vᵀG·v."""
        return UNIT_ROUNDOFF * math.sqrt(self.gram_norm * curvature)

    def evaluate(self, V: DD) -> tuple[DD, Residual]:
        """Return V with the best intercept, and its residual in double-double from the rows."""
        GV = self.rows.gram_times(V, self.exponents)
        if self.alpha:
            GV[self.features] += V[self.features] * DD.of(self.penalty[:, None])
        if self.ones:
            weight = np.ldexp(self.rows.reader.total_weight, -2 * self.exponents[0])
            V = V.copy()
            V[:1] -= GV[:1] / DD.of(np.array([[weight]]))
            GV -= self.means * GV[:1]
        gradient = -GV.hi[self.features, 0] * self.is_active
        return V, Residual(gradient, math.sqrt(max(column_dots(V, GV)[0], 0.0)), GV)

    def with_intercept(self, V: DD) -> DD:
        """Set the intercept that gives A·V a mean of zero."""
        V = V.copy()
        if self.ones:
            V[:1] = -(self.means[1:].T @ V[1:])
        return V

    def advance(self, V: DD, step: Floats) -> DD:
        """Add a step to X's coefficients, and move the intercept to keep the mean."""
        change = np.zeros(V.shape)
        change[self.features, 0] = step
        change[: self.ones] = -dot(self.means.hi[self.features, 0], step)  # `evaluate` mends this.
        return V + DD.of(change)

    def size_of(self, x: Floats, residual_norm: float) -> float:
        """Return ‖x‖ as the caller measures it, with every column on the common exponent."""
        # Where y is orthogonal to X, x is rounding noise and has no relative error to speak of.
        floor = 1e-4 * residual_norm / math.sqrt(self.gram_norm) if self.gram_norm else 0.0
        return max(math.sqrt(dot(x * self.to_common, x * self.to_common)), floor)

    def shift(self, rule: Rule) -> tuple[float, float]:
        """Return s in these units and as reported. It is at least what Cholesky needs."""
        reader, features = self.rows.reader, self.features
        n, scale = reader.n_features, powers_of_two(-self.exponents[features])
        survey = self.survey[:, features] * [scale, scale, np.ones(n)]
        survey[:, self.covariates.columns] = 0.0
        means = self._feature_means() * (self.is_active | ~self.varies) if self.ones else None
        k, c = entry_sizes(survey, reader.total_weight, means)
        squares = self.spreads**2 * self.is_active

        def norm_squared() -> float:
            if np.count_nonzero(squares) < 2:
                return float(squares.max())
            G = LinearOperator(
                (n, n), lambda v: self.operator.gram_times(v.ravel())[0], dtype=float
            )
            start = np.random.default_rng(0).standard_normal(n)
            return float(eigsh(G, k=1, v0=start, tol=1e-10, return_eigenvectors=False)[0])

        # Here m counts rows, not weight: large weights would make M useless, and add no rounding.
        s = shift_for(rule, Sizes(reader.n_weighted_rows, k, c, squares, norm_squared))
        if not isinstance(rule, str):
            with np.errstate(over="ignore"):
                s = min(float(np.ldexp(s, -2 * self.common)), 1e100)
        s = max(s, safe_shift(0, n, float(squares.sum())))
        return s, math.ldexp(s, 2 * (self.common - unit_exponent(self.common)))
