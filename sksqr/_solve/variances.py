"""Standard errors of coefficients and of fitted means, for noise of variance 1, and leverage."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._rows.blocks import Block, SparseBlock
from .._rows.reader import Matrix, Reader
from .._rows.sparse_moments import entries_of
from .._runtime.jit import Floats
from .factor import Factor
from .fit import Fit

_T_ERROR = 1e-14  # The most that T's term of a leverage errs by.
_NEAR_ONE = 1e-3  # So a smaller 1 − h than this could have under 11 digits.
_NEGLIGIBLE = 1e-24  # A term of aᵀG⁻a this small is rounding.
# 1 − h is 0 if the row's deletion leaves columns dependent to this share, ten times the usual tol.
_RESOLUTION = 1e-13
_ITERATED_RESOLUTION = 1e-6  # Residuals of ten digits would not bear division by a smaller 1 − h.


def coefficient_errors(fit: Fit) -> Floats:
    """Return √diag(G⁻) in scaled units, with NaN for a coefficient that has no variance."""
    errors = np.full(fit.moments.n_design, np.nan)
    if len(chosen := np.flatnonzero(fit.has_variance)):
        errors[chosen] = np.sqrt(fit.factor.inverse_diagonal(chosen))
    return errors


def mean_errors(factor: Factor, min_norm: bool, X: Matrix) -> Floats:
    """Return √(aᵀG⁻a) for each row a of [1, X].

    Under `min_norm`, a row that is not orthogonal to the null space has no unique mean, and gets
    NaN.
    """
    gram, errors = factor.gram, np.empty(X.shape[0])
    null = N.T if min_norm and (N := factor.null_directions).height else None

    def write(rows: slice, block: Block) -> None:
        of_leading, of_T = factor.quadratic_forms(block)
        errors[rows] = found = np.sqrt(np.abs(of_leading.hi + of_T))
        if null is not None:
            A = block.matrix()
            outside = abs(A @ null.rounded()).max(axis=1)
            outside = outside.toarray().ravel() if sparse.issparse(outside) else outside
            # Rounding, in the row and in the null vectors, leaves a part of up to about tol.
            errors[rows][outside > 10 * gram.tol * (np.sqrt((A**2).sum(axis=1)) + found)] = np.nan

    outputs = factor.T.shape[1] + (0 if null is None else int(null.lengths.max()))
    Reader(X, ones=gram.ones).map(write, gram.exponents, 1, outputs)
    return errors


@dataclass(frozen=True)
class Leverage:
    """Gives h = w·aᵀG⁻a for the rows of a block. If `near_one`, 1 − h keeps its digits too."""

    factor: Factor
    near_one: bool

    def __post_init__(self) -> None:
        """Compute now what the factor caches, so that threads and workers do not each repeat it."""
        nothing = SparseDD.empty(1, 0)
        self(SparseBlock(nothing.starts, nothing.columns, nothing.hi, self.factor.gram.width, None))

    def __call__(self, block: Block) -> tuple[Floats, Floats]:
        """Return h and 1 − h."""
        forms, of_T = self.factor.quadratic_forms(block)
        forms += DD.of(of_T)
        weights = np.ones(len(of_T)) if block.weights is None else block.weights
        rough = np.flatnonzero((weights * forms.hi > 1 - _NEAR_ONE) & (of_T > _NEGLIGIBLE))
        if self.near_one and len(rough):
            better, noise = self.factor.forms_by_solves(entries_of(block).take(rough))
            forms[rough[noise < UNIT_ROUNDOFF]] = better[noise < UNIT_ROUNDOFF]
        h = forms if block.weights is None else forms * DD.of(weights)
        rest = (1.0 - h.hi) - h.parts[1]
        is_one = rest <= self.resolution
        return np.where(is_one, 1.0, np.maximum(h.hi, 0.0)), np.where(is_one, 0.0, rest)

    @property
    def resolution(self) -> float:
        """The least 1 − h that is not taken for 0."""
        factor = self.factor
        if not factor.is_exact:
            return _ITERATED_RESOLUTION
        least = min((_RESOLUTION * max(factor.bound.amplification, 1.0)) ** 2, _RESOLUTION)
        return max(least, _T_ERROR) if factor.T.shape[1] and not self.near_one else least
