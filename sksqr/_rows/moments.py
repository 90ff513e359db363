"""All that one look at the rows yields. Moments add, which is how batches and chunks combine."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._kernels.dd import DD
from .._kernels.loading import COUNT, GREATEST, LEAST
from .._kernels.powers import ldexp
from .._runtime.jit import Floats, Integers

MAX_EXPONENT = 1022  # Both 2**e and 2**-e are normal doubles up to here.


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


@dataclass(frozen=True)
class Moments:
    """The weighted Gram matrix of A = [1, X, y], and what the shift rules need.

    These fields are part of the stored-model format.
    """

    gram: Floats  # The two parts of the Gram matrix, with columns scaled to norms of about 1.
    exponents: Integers  # Column j was divided by 2**exponents[j].
    survey: Floats  # See `_kernels.loading`.
    n_rows: int  # Those of positive weight.
    total_weight: float
    ones: int  # 1 if A starts with a column of ones, else 0.
    n_features: int
    single_precision: bool  # Whether any of X came as float32.
    least_weight: float = 0.0  # Of the positive ones. Format 1 did not record it.

    @property
    def features(self) -> slice:
        """X's columns within A."""
        return slice(self.ones, self.ones + self.n_features)

    @property
    def n_targets(self) -> int:
        return len(self.exponents) - self.ones - self.n_features

    def __sizeof__(self) -> int:
        """Tell Dask what these cost to keep and to send."""
        return self.gram.nbytes + self.exponents.nbytes + self.survey.nbytes

    def at_least(self, exponents: Integers) -> Self:
        """Return the same moments with no column's exponent below the one given."""
        raised = np.maximum(self._binding_exponents(), exponents)
        raised[raised < -MAX_EXPONENT] = 0
        if np.array_equal(raised, self.exponents):
            return self
        scale = powers_of_two(np.minimum(self.exponents - raised, 0))
        return replace(self, gram=self.gram * np.outer(scale, scale), exponents=raised)

    def __add__(self, other: Self) -> Self:
        a, b = self.at_least(other._binding_exponents()), other.at_least(self._binding_exponents())
        gram = DD(a.gram) + DD(b.gram)
        # Keep the norms below 1, however many batches come.
        excess = np.maximum(exponents_of(np.sqrt(gram.hi.diagonal())), 0)
        total = replace(
            a,
            gram=gram.parts,
            survey=merge_surveys(a.survey, b.survey),
            n_rows=a.n_rows + b.n_rows,
            total_weight=a.total_weight + b.total_weight,
            single_precision=a.single_precision or b.single_precision,
            least_weight=min(a.least_weight, b.least_weight),
        )
        return total.at_least(np.minimum(a.exponents + excess, MAX_EXPONENT))

    def _binding_exponents(self) -> Integers:
        """Return the exponents, but one below every other for a column that is all zero so far."""
        return np.where(self.gram[0].diagonal() > 0, self.exponents, -MAX_EXPONENT - 1)
