"""All that one look at the rows yields. Moments add, which is how batches and chunks combine."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from .._kernels import csr
from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.loading import COUNT, GREATEST, HAS_FRACTION, LEAST
from .._kernels.powers import MAX_EXPONENT, powers_of_two
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property

# Entries between 2**-200 and 2**200 need no scaling: their squares' low words stay normal.
_SAFE_EXPONENT = 200
_LEAST_SQUARE = 2.0**-900  # Below this a squared norm's low word underflows.
_SUM_ERROR = 1e-13  # Of a plain sum of weights, taken in another order.

# Data rounded to doubles cannot tell smaller ratios of ‖A·v‖ to ‖D·v‖ from zero. The factor of 90
# leaves room for entries that took several roundings.
DOUBLE_TOL = 1e-14
# By the bits of X's floats. That of float32 is five roundings. float16 has no digits to spare, so
# it gets two.
DEFAULT_TOLS = {64: DOUBLE_TOL, 32: 3e-7, 16: 1e-3}
_LARGEST_WHOLE = {64: 2.0**53, 32: 2.0**24, 16: 2.0**11}  # Every whole number up to this is exact.


def exponents_of(values: Floats) -> Integers:
    """Return each e that brings |value| / 2**e into [0.5, 1), or 0 for a zero."""
    return np.frexp(values)[1].astype(np.int64)


def clipped(exponents: Integers) -> Integers:
    return np.minimum(np.maximum(exponents, -MAX_EXPONENT), MAX_EXPONENT)


def merge_surveys(a: Floats, b: Floats) -> Floats:
    merged = np.maximum(a, b)
    merged[LEAST], merged[COUNT] = np.minimum(a[LEAST], b[LEAST]), a[COUNT] + b[COUNT]
    return merged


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
    """What moments of either layout know of [1, X, y], besides its products."""

    exponents: Integers  # Column j was divided by 2**exponents[j].
    survey: Floats  # See `_kernels.loading`.
    n_rows: int  # Those of positive weight.
    total_weight: float
    weight_norm: float  # The root of the sum of the squared weights.
    least_weight: float  # Of the positive ones; 0 if format 1 did not record it.
    ones: int  # 1 if A starts with a column of ones, else 0.
    n_features: int
    input_bits: int  # 16, 32 or 64, for the coarsest floats that any of X was rounded to.
    # A stream cannot read its rows again, so it keeps a sketch of some, in the caller's units.
    sketch: SparseDD | None = None
    n_sketched: int = 0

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

    @property
    def is_full(self) -> Mask:
        """Whether the survey found each column non-zero in every row."""
        missing = self.total_weight - self.survey[COUNT]
        is_full: Mask = missing < max(self.least_weight / 2, _SUM_ERROR * self.total_weight)
        return is_full

    @property
    def design_effect(self) -> float:
        """Kish's factor by which uneven weights raise the variance of a mean."""
        return self.n_rows * (self.weight_norm / self.total_weight) ** 2

    @cached_property
    def is_whole(self) -> Mask:
        """Mark the columns of [1, X] that hold only whole numbers, which X's dtype has exactly."""
        survey = self.survey[:, : self.n_design]
        is_exact = largest_entries(survey) <= _LARGEST_WHOLE[self.input_bits]
        return np.asarray(is_exact & (survey[HAS_FRACTION] == 0))

    @property
    def default_tol(self) -> float:
        """The rank test's tol for the rounding of X's dtype."""
        is_rounded = self.input_bits < 64 and not self.is_whole.all()
        return DEFAULT_TOLS[self.input_bits] if is_rounded else DOUBLE_TOL

    def statistics(self, **changes: Any) -> dict[str, Any]:
        """Return this class's fields, with some of them changed."""
        return {field.name: getattr(self, field.name) for field in fields(Statistics)} | changes

    def normalising_exponents(self, squares: Floats) -> Integers:
        """Return the exponents that give columns of these squared norms a norm just below 1."""
        return clipped(self.exponents + exponents_of(np.sqrt(squares)))


class Additive(Statistics, ABC):
    """Moments that add. Two of them first agree on the larger exponent for each column."""

    def __add__(self, other: Self) -> Self:
        a, b = self.at_least(other._binding_exponents()), other.at_least(self._binding_exponents())
        sketches = [part.sketch for part in (a, b) if part.sketch is not None]
        return replace(
            a,
            **a._added_products(b),
            survey=merge_surveys(a.survey, b.survey),
            n_rows=a.n_rows + b.n_rows,
            total_weight=a.total_weight + b.total_weight,
            weight_norm=math.hypot(a.weight_norm, b.weight_norm),
            least_weight=min(a.least_weight, b.least_weight),
            input_bits=min(a.input_bits, b.input_bits),
            sketch=csr.total(sketches) if sketches else None,
            n_sketched=a.n_sketched + b.n_sketched,
        )

    def at_least(self, exponents: Integers) -> Self:
        """Return the same moments with no column's exponent below the one given."""
        raised = np.maximum(self._binding_exponents(), exponents)
        raised[raised < -MAX_EXPONENT] = 0
        if np.array_equal(raised, self.exponents):
            return self
        scale = powers_of_two(np.minimum(self.exponents - raised, 0))
        return replace(self, **self._scaled_products(scale), exponents=raised)

    def _binding_exponents(self) -> Integers:
        """Return the exponents, but one below every other for a column that is all zero so far."""
        return np.where(self._is_filled(), self.exponents, -MAX_EXPONENT - 1)

    @abstractmethod
    def _is_filled(self) -> Mask:
        """Mark the columns that have a non-zero."""

    @abstractmethod
    def _scaled_products(self, scale: Floats) -> dict[str, Any]:
        """Return the fields that hold products, after the columns are multiplied by `scale`."""

    @abstractmethod
    def _added_products(self, other: Self) -> dict[str, Any]:
        """Return those fields for these rows and others that have the same exponents."""


@dataclass(frozen=True, kw_only=True)
class Products(Statistics):
    """Weighted products of A's columns, each scaled to a norm of about 1, as two parts."""

    cross: Floats  # Of [1, X] with y.
    squares: Floats  # Of each target with itself.


@dataclass(frozen=True, kw_only=True)
class Moments(Products, Additive):
    gram: Floats  # The products of [1, X] with itself.

    def __sizeof__(self) -> int:
        """Tell Dask what these cost to keep and to send."""
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())

    def __add__(self, other: Self) -> Self:
        """Add, and keep the norms below 1 however many batches come."""
        total = super().__add__(other)
        return total.at_least(total.normalising_exponents(total._diagonal()))

    def dense(self) -> Self:
        """The counterpart of `SparseMoments.dense`."""
        return self

    def _diagonal(self) -> Floats:
        return np.concatenate([self.gram[0].diagonal(), self.squares[0]])

    def _is_filled(self) -> Mask:
        return self._diagonal() > 0

    def _scaled_products(self, scale: Floats) -> dict[str, Any]:
        design, targets = scale[: self.n_design], scale[self.n_design :]
        return {
            "gram": self.gram * np.outer(design, design),
            "cross": self.cross * np.outer(design, targets),
            "squares": self.squares * targets**2,
        }

    def _added_products(self, other: Self) -> dict[str, Any]:
        return {
            "gram": (DD(self.gram) + DD(other.gram)).parts,
            "cross": (DD(self.cross) + DD(other.cross)).parts,
            "squares": (DD(self.squares) + DD(other.squares)).parts,
        }
