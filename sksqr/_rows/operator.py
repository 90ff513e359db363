"""X as the iterative solver multiplies by it: a sparse copy, weighted, scaled and centred."""

import copy
import functools
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.vector import plain_gram_times
from .._runtime import threads
from .._runtime.jit import Floats, Integers
from .moments import powers_of_two
from .reader import Reader, as_doubles, as_indices


class Operator:
    """The matrix B − q·μᵀ, where B is sparse and q holds the roots of the weights.

    Column j is X's divided by 2**exponents[j], less its mean. Without ones, μ is zero.
    """

    def __init__(self, reader: Reader, exponents: Integers, means: Floats | None) -> None:
        B = sparse.csr_array(reader.X if reader.is_sparse else as_doubles(reader.X), copy=True)
        B.sum_duplicates()
        if B.nnz > np.iinfo(np.int32).max // 2:
            raise ValueError(
                f"X has {B.nnz:,} non-zeros, and the iterative solver takes up to 2**30. "
                'Use solver="direct".'
            )
        B = B.astype(np.float64, copy=False)
        self.roots = np.ones(reader.n_rows) if reader.weights is None else np.sqrt(reader.weights)
        self.is_centred, self.is_weighted = means is not None, reader.weights is not None
        if self.is_weighted:
            B, self.roots = B[self.roots > 0], self.roots[self.roots > 0]
        self.B: Any = B
        self.total_weight = float(np.square(self.roots).sum())
        B.data *= powers_of_two(-exponents)[B.indices]
        if means is not None:
            self._subtract_large(means)
        if self.is_weighted:
            self.B.data *= np.repeat(self.roots, np.diff(self.B.indptr))
        self.means = self.means_of(self.B, self.roots)

    def _subtract_large(self, means: Floats) -> None:
        """Centre outright the columns whose mean exceeds their spread, where μ would cancel.

        Such a column is at least half full by weight, so this adds few entries.
        """
        B = self.B
        weights = np.repeat(np.square(self.roots), np.diff(B.indptr)) if self.is_weighted else 1.0
        squares = np.bincount(B.indices, weights * B.data**2, B.shape[1])
        large = means * (2 * self.total_weight * means**2 > squares)
        if large.any():
            self.B = B - sparse.csr_array(np.ones((B.shape[0], 1))) @ sparse.csr_array(large[None])

    def means_of(self, B: Any, roots: Floats) -> Floats:
        """Return μ for some rows of B."""
        if not self.is_centred or not len(roots):
            return np.zeros(B.shape[1])
        means: Floats = (B.T @ roots) / np.square(roots).sum()
        return means

    def column_squares(self) -> Floats:
        squares = np.bincount(self.B.indices, self.B.data**2, self.B.shape[1])
        return np.maximum(squares - self.total_weight * self.means**2, 0.0)

    def scaled(self, scale: Floats) -> "Operator":
        other = copy.copy(self)
        B = self.B
        pattern = B.indices.astype(np.int32, copy=False), B.indptr.astype(np.int32, copy=False)
        other.B = sparse.csr_array((B.data * scale[B.indices], *pattern), B.shape)
        other.means = self.means * scale
        return other

    def gram_times(self, v: Floats) -> tuple[Floats, float]:
        """Return G·v and vᵀG·v. Taken as a sum of squares, the second cannot be negative."""
        B, offset = self.B, dot(self.means, v)
        starts, columns, v = as_indices(B.indptr), as_indices(B.indices), as_doubles(v)

        def sweep(span: range) -> tuple[Floats, float]:
            rows = starts[span.start : span.stop + 1], columns, B.data
            image = np.zeros(len(v))
            return image, plain_gram_times(
                *rows, self.roots[span.start : span.stop], offset, v, image
            )

        count = threads.thread_count(4 * B.nnz)
        images, squares = zip(*threads.run(sweep, Reader(B).spans(count), count), strict=True)
        return functools.reduce(np.add, images), sum(squares)


def dot(a: Floats, b: Floats) -> float:
    """Return aᵀb without waking BLAS's threads."""
    return float(np.einsum("i,i", a, b))
