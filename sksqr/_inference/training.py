"""The training data as the caller passes it again, and the checks that it is that data."""

import math
from functools import partial
from typing import Any, NoReturn

import numpy as np

from .._fit.variances import Leverage
from .._input.data import check_length, check_target_shape, check_vectors, is_dask
from .._input.dispatch import check_beside, map_rows, sum_rows
from .._kernels.dd import DD
from .._runtime.jit import Floats, Integers
from .._solve.problem import Problem
from .._sparse.elimination import probes
from .design import Design
from .estimates import Estimates
from .groups import check_groups
from .scores import Scores, Tally, leverages

# A norm may differ from the fit's by this share of itself, as after a trip through float32,
SAME_NORM = 1e-6
_ROUNDING = 1e-13  # and by this share of the terms that cancel in it.
UNREPEATABLE = (
    ", or a step of the pipeline, such as TargetEncoder, does not repeat in transform what it gave "
    "in fit_transform. For such a step, fit QRLeastSquares alone on its output"
)


class Training:
    def __init__(
        self, design: Design, estimates: Estimates, X: Any, y: Any, weights: Any, groups: Any = None
    ) -> None:
        self.estimates, moments = estimates, estimates.moments
        self.X, self.is_transformed = design.matrix(X), bool(design.steps)
        self.is_dask = is_dask(self.X)
        self.groups = [] if groups is None else check_groups(groups, X, y, self.is_dask)
        self.y, self.weights = self._checked(y, "y"), self._checked(weights, "sample_weight")
        for column in self.groups:
            self._check_length("groups", column)
        if y is not None:
            check_target_shape(self.y.shape)
            if (count := math.prod(self.y.shape[1:])) != moments.n_targets:
                refuse_data(f"y has {count} targets, and the fit had {moments.n_targets}")
        if weights is None and not math.isnan(m := self.X.shape[0]):
            self._check_counts(m, m)

    def _checked(self, values: Any, name: str) -> Any:
        if values is None:
            return None
        values = check_beside(values, name) if self.is_dask else check_vectors(values, name)
        if values.ndim:
            self._check_length(name, values)
        return values

    def _check_length(self, name: str, values: Any) -> None:
        if not math.isnan(values.shape[0] * self.X.shape[0]):
            check_length(name, values.shape[0], self.X.shape[0])

    @property
    def most_cells(self) -> int:
        """Bound the sets of rows that share their labels, as far as is known before a pass."""
        if not self.groups or any(map(is_dask, self.groups)):
            return 0
        counts = (int(column.max()) + 1 for column in self.groups)
        return min(math.prod(counts), self.estimates.moments.n_rows)

    def tally(
        self,
        chosen: Integers,
        is_full: bool = False,
        leverage: Leverage | None = None,
        power: float = 0.0,
        seeks_singletons: bool = False,
    ) -> Tally:
        """Read the rows once for some coefficients' scores, and refuse any but the fit's."""
        estimates, n = self.estimates, self.estimates.moments.n_design
        Z = estimates.factor.inverse_columns(chosen) if len(chosen) else DD.zeros(n, 0)
        probe, problem = DD.of(probes(n)[:, :1]), Problem(estimates.factor.gram)
        V, ones = Z.beside(probe), estimates.moments.ones
        coefficients = DD.zeros(n, 0) if self.y is None else estimates.coefficients
        scores = Scores(
            ones=ones,
            exponents=estimates.exponents,
            coefficients=coefficients,
            rounding=estimates.rounding if seeks_singletons else None,
            V=V,
            is_full=is_full,
            sums_columns=bool(self.groups) or not len(estimates.constants),
            leverage=leverage,
            power=power,
        )
        vectors = {"y": self.y, "sample_weight": self.weights}
        vectors |= dict(zip(("groups", "groups' second column"), self.groups, strict=False))
        with np.errstate(over="ignore", invalid="ignore"):  # Only other data could overflow.
            tally: Tally = sum_rows(scores, self.X, vectors)

        self._check_counts(tally.n_rows, tally.total_weight)
        of_residuals, of_V = np.split(tally.squares, [coefficients.shape[1]])
        variances = Z.hi[chosen, np.arange(len(chosen))]
        expected = np.append(variances, problem.squares(probe, problem.gradient(probe)))
        of_V = of_V + estimates.factor.gram.penalty @ V.hi**2  # G has it, and the rows do not.
        if not _agree(of_V, expected, V).all():
            refuse_data(
                "X has as many rows as in the fit, but other values or other weights"
                + UNREPEATABLE * self.is_transformed
            )
        if self.y is not None:
            expected = estimates.squares_by_moments
            if not (agree := _agree(of_residuals, expected, coefficients)).all():
                with np.errstate(divide="ignore"):
                    ratio = (of_residuals[~agree] / expected[~agree])[0]
                refuse_data(
                    f"The residual sum of squares is {ratio:.7g} times the fit's, so y has other "
                    "values, or its rows are not in X's order"
                )
        return tally

    def leverages(self, leverage: Leverage) -> Any:
        """Return the leverages. Those of a Dask array are lazy, so its values go unchecked."""
        if not self.is_dask:
            self.tally(np.empty(0, np.int64))
        elif self.weights is None:
            self._check_counts(m := self.estimates.moments.n_rows, m)
        vectors = {"sample_weight": self.weights}
        return map_rows(
            partial(leverages, leverage), self.X, (), "The leverage", vectors, np.float64
        )

    def _check_counts(self, n_rows: int, total_weight: float) -> None:
        moments = self.estimates.moments
        if n_rows != moments.n_rows:
            refuse_data(
                f"X has {n_rows:,} rows of positive weight, and the fit had {moments.n_rows:,}"
            )
        if not math.isclose(total_weight, moments.total_weight, rel_tol=SAME_NORM):
            refuse_data(
                f"The weights sum to {total_weight:.7g}, and those of the fit to "
                f"{moments.total_weight:.7g}"
            )


def _agree(found: Floats, expected: Floats, V: DD) -> Any:
    """Compare the squared norms of some combinations V of the columns."""
    norms, sizes = np.sqrt(np.abs(expected)), np.hypot(np.linalg.norm(V.hi, axis=0), 1.0)
    return np.abs(np.sqrt(found) - norms) <= SAME_NORM * norms + _ROUNDING * sizes


def refuse_data(evidence: str) -> NoReturn:
    raise ValueError(
        f"This is not the training data. {evidence}. Pass the X, y and sample_weight that the "
        "model was fitted on, with all the batches of partial_fit."
    )
