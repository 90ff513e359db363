"""All that one look at the rows yields. Moments add, which is how batches and chunks combine."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from .._kernels.dd import DD
from .._kernels.loading import COUNT, GREATEST, LEAST
from .._kernels.powers import ldexp
from .._runtime.jit import Floats, Integers

MAX_EXPONENT = 1022  # Both 2**e and 2**-e are normal doubles up to here.
# Entries between 2**-200 and 2**200 need no scaling: their squares' low words stay normal.
_SAFE_EXPONENT = 200
_LEAST_SQUARE = 2.0**-900  # Below this a squared norm's low word underflows.


def powers_of_two(exponents: Integers) -> Floats:
    return ldexp(1.0, exponents)


def exponents_of(values: Floats) -> Integers:
    """Return each e that brings |value| / 2**e into [0.5, 1), or 0 for a zero."""
    return np.frexp(values)[1].astype(np.int64)


def merge_surveys(a: Floats, b: Floats) -> Floats:
    return np.array(
        [np.minimum(a[LEAST], b[LEAST]), np.maximum(a[GREATEST], b[GREATEST]), a[COUNT] + b[COUNT]]
    )


def largest_entries(survey: Floats) -> Floats:
    largest: Floats = np.maximum(np.maximum(-survey[LEAST], survey[GREATEST]), 0.0)
    return largest


def needs_scaling(entry_exponents: Integers) -> bool:
    """Whether a sweep over unscaled columns of these sizes must be repeated on scaled ones."""
    return bool(np.abs(entry_exponents).max() > _SAFE_EXPONENT)


def check_no_underflow(squares: Floats, survey: Floats) -> None:
    if np.count_nonzero(survey[COUNT, squares < _LEAST_SQUARE]):
        raise ValueError(
            "Some column's weighted squares underflow in float64, because its entries and "
            "their sample_weight are too small together. Rescale the weights."
        )


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """What moments of either layout know of A = [1, X, y], besides its products."""

    exponents: Integers  # Column j was divided by 2**exponents[j].
    survey: Floats  # See `_kernels.loading`.
    n_rows: int  # Those of positive weight.
    total_weight: float
    least_weight: float  # Of the positive ones; 0 if format 1 did not record it.
    ones: int  # 1 if A starts with a column of ones, else 0.
    n_features: int
    single_precision: bool  # Whether any of X came as float32.

    @property
    def features(self) -> slice:
        """X's columns within A."""
        return slice(self.ones, self.n_design)

    @property
    def n_design(self) -> int:
        """The columns of [1, X]."""
        return self.ones + self.n_features

    @property
    def n_targets(self) -> int:
        return len(self.exponents) - self.n_design

    def statistics(self, other: "Statistics | None" = None, **changes: Any) -> dict[str, Any]:
        """Return this class's fields, for these rows and any others of the same exponents."""
        values = {field.name: getattr(self, field.name) for field in fields(Statistics)} | changes
        if other is None:
            return values
        return values | {
            "survey": merge_surveys(self.survey, other.survey),
            "n_rows": self.n_rows + other.n_rows,
            "total_weight": self.total_weight + other.total_weight,
            "least_weight": min(self.least_weight, other.least_weight),
            "single_precision": self.single_precision or other.single_precision,
        }


@dataclass(frozen=True, kw_only=True)
class Products(Statistics):
    """Weighted products of A's columns, each scaled to a norm of about 1, as two parts."""

    cross: Floats  # Of [1, X] with y.
    squares: Floats  # Of each target with itself.


@dataclass(frozen=True, kw_only=True)
class Moments(Products):
    gram: Floats  # The products of [1, X] with itself.

    def __sizeof__(self) -> int:
        """Tell Dask what these cost to keep and to send."""
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())

    def at_least(self, exponents: Integers) -> Self:
        """Return the same moments with no column's exponent below the one given."""
        raised = np.maximum(self._binding_exponents(), exponents)
        raised[raised < -MAX_EXPONENT] = 0
        if np.array_equal(raised, self.exponents):
            return self
        scale = powers_of_two(np.minimum(self.exponents - raised, 0))
        design, targets = scale[: self.n_design], scale[self.n_design :]
        return replace(
            self,
            gram=self.gram * np.outer(design, design),
            cross=self.cross * np.outer(design, targets),
            squares=self.squares * targets**2,
            exponents=raised,
        )

    def __add__(self, other: "Moments") -> "Moments":
        a, b = self.at_least(other._binding_exponents()), other.at_least(self._binding_exponents())
        total = Moments(
            gram=(DD(a.gram) + DD(b.gram)).parts,
            cross=(DD(a.cross) + DD(b.cross)).parts,
            squares=(DD(a.squares) + DD(b.squares)).parts,
            **a.statistics(b),
        )
        # Keep the norms below 1, however many batches come.
        excess = np.maximum(exponents_of(np.sqrt(total._diagonal())), 0)
        return total.at_least(np.minimum(a.exponents + excess, MAX_EXPONENT))

    def _diagonal(self) -> Floats:
        return np.concatenate([self.gram[0].diagonal(), self.squares[0]])

    def _binding_exponents(self) -> Integers:
        """Return the exponents, but one below every other for a column that is all zero so far."""
        return np.where(self._diagonal() > 0, self.exponents, -MAX_EXPONENT - 1)
