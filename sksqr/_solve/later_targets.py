"""Targets that come after the rows have been read into a Gram matrix."""

import copy
from dataclasses import replace

import numpy as np

from .._kernels.dd import DD
from .._rows.local import LocalRows
from .._rows.moments import MAX_EXPONENT, exponents_of, powers_of_two
from .._rows.reader import Matrix, Reader
from .._runtime.jit import Floats, Integers
from .refinement import AnyGram, Problems

# Columns go in groups of about this many entries, so that the work space stays modest,
_GROUP_ENTRIES = 2**22
_LEAST_GROUP = 8  # but no fewer than fill the kernels' vectors.


def groups(count: int, length: int) -> list[slice]:
    """Split `count` columns, each of this length."""
    size = _LEAST_GROUP * max(1, _GROUP_ENTRIES // (_LEAST_GROUP * length))
    return [slice(first, first + size) for first in range(0, count, size)]


def column_exponents(B: Floats) -> Integers:
    """Return the exponents that give B's columns a norm just below 1."""
    exponents = exponents_of(np.abs(B).max(axis=0, initial=0.0)).clip(-MAX_EXPONENT, MAX_EXPONENT)
    scaled = B * powers_of_two(-exponents)
    exponents += exponents_of(np.sqrt(np.einsum("ij,ij->j", scaled, scaled)))
    return exponents.clip(-MAX_EXPONENT, MAX_EXPONENT)


def with_targets(gram: AnyGram, X: Matrix, B: Floats) -> Problems:
    """Read X once more, and return the problems X·Z ≈ B on the Gram matrix of X alone."""
    rows, targets = LocalRows(Reader(X, B)), np.arange(B.shape[1])
    exponents = np.append(gram.exponents, column_exponents(B))
    at_zero = rows.residuals(DD.zeros(X.shape[1], len(targets)), exponents, targets)
    products = {"cross": (-at_zero.gradient).parts, "squares": DD.of(at_zero.squares).parts}
    gram = copy.copy(gram)
    gram.moments = replace(gram.moments, exponents=exponents, **products)  # type: ignore[arg-type]
    return Problems(gram, rows, targets)
