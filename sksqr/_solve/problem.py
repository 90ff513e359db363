"""Least-squares problems, and the two ways to find their gradients: from G, or from the rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._kernels.dd import DD, column_dots, dots
from .._kernels.powers import powers_of_two
from .._rows import Residuals, Source
from .._rows.gram import Gram, LinearMap, Targets
from .._rows.local import LocalRows
from .._rows.moments import clipped, exponents_of
from .._rows.reader import Matrix, Reader
from .._rows.sketch import sketch_of
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .columns import column_norms


@dataclass(frozen=True)
class Problem:
    """Minimise each column of the residuals A·Z − y[:, targets], or with no targets, of A·Z."""

    gram: Gram[Any]
    rows: Source | None = None  # None if they cannot be read again.
    targets: Integers | None = None

    def some(self, chosen: Mask) -> "Problem":
        return self if self.targets is None else Problem(self.gram, self.rows, self.targets[chosen])

    def with_tol(self, tol: float) -> "Problem":
        return self if tol == self.gram.tol else replace(self, gram=replace(self.gram, tol=tol))

    @cached_property
    def cross(self) -> DD:
        """Aᵀy, the right-hand side of the normal equations."""
        assert self.targets is not None
        return DD(self.gram.targets.cross.parts.take(self.targets, axis=2))

    def gradient(self, Z: DD) -> DD:
        """Return Aᵀ times the residuals, from G. It errs by NOISE·‖D·z‖, in any direction."""
        GZ = self.gram.times(Z)
        return GZ if self.targets is None else GZ - self.cross

    def squares(self, Z: DD, gradient: DD | None) -> Floats:
        """Return the residuals' squared norms, from G. A gradient of None is orthogonal to Z."""
        if self.targets is None:
            squares = DD.zeros(Z.shape[1])
        else:
            own = DD(self.gram.targets.squares.parts.take(self.targets, axis=1))
            squares = own - dots(Z.parts, self.cross.parts)
        if gradient is not None:
            squares += dots(Z.parts, gradient.parts)
        return np.maximum(squares.hi, 0.0)

    @property
    def has_cheap_rows(self) -> bool:
        """Whether the rows are in memory and have fewer entries than G stores."""
        return isinstance(self.rows, LocalRows) and self.rows.reader.entries < self.gram.G.hi.size

    def cheapest_gradient(self, Z: DD) -> DD:
        return self.by_rows(Z).gradient if self.has_cheap_rows else self.gradient(Z)

    def by_rows(self, Z: DD) -> Residuals:
        """Return the gradient and the squares from the rows.

        The gradient's error is as large as G's, but it lies in the range of Aᵀ. So a solve
        magnifies it by κ, and not by κ².
        """
        assert self.rows is not None
        exponents = np.concatenate([self.gram.exponents, self.gram.targets.exponents])
        found = self.rows.residuals(Z, exponents, self.targets)
        if not np.count_nonzero(self.gram.penalty):
            return found
        pull = Z * DD.of(self.gram.penalty[:, None])
        return found + Residuals(pull, column_dots(Z, pull))

    @cached_property
    def sketch(self) -> DD | None:
        """(S·A)ᵀ, for which ‖S·A·v‖ is about ‖A·v‖, from the rows or as a stream kept it."""
        if self.rows is None:
            return self.gram.sketch
        return sketch_of(self.rows, self.gram.exponents).dense().T

    @property
    def times_by_rows(self) -> LinearMap | None:
        """The map V ↦ G·V by way of the rows, if they can be read again."""
        if self.rows is None:
            return None
        return lambda V: Problem(self.gram, self.rows).by_rows(V).gradient


def later_problem(gram: Gram[Any], X: Matrix, B: Floats) -> Problem:
    """Read X once more, and return the problem X·Z ≈ B on the Gram matrix that X already has."""
    rows, targets, units = LocalRows(Reader(X, B)), np.arange(B.shape[1]), column_exponents(B)
    zeros = DD.zeros(X.shape[1], len(targets))
    at_zero = rows.residuals(zeros, np.append(gram.exponents, units), targets)
    products = Targets(-at_zero.gradient, DD.of(at_zero.squares), units)
    return Problem(replace(gram, targets=products), rows, targets)


def column_exponents(B: Floats) -> Integers:
    """Return the exponents that give B's columns a norm just below 1."""
    exponents = clipped(exponents_of(np.abs(B).max(axis=0, initial=0.0)))
    exponents += exponents_of(column_norms(B * powers_of_two(-exponents)))
    return clipped(exponents)
