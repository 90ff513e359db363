"""Standard errors of coefficients and of fitted means, for noise of variance 1, and leverage."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._rows.blocks import Block, SparseBlock
from .._rows.gram import NOISE
from .._rows.reader import Matrix, Reader
from .._rows.sparse_moments import entries_of
from .._runtime.jit import Floats, Integers
from .._runtime.lazy import cached_property
from .._solve.factor import Factor
from .fit import Fit

# A column that was dropped as a residue counts as zero, up to a million times its size in the fit.
_RESIDUE_SCALE = 1e-11
_T_ERROR = 1e-14  # The most that T's term of a leverage errs by, relative to itself.
_ACCURACY = 2e-13  # Wanted of 1 − h, relative to itself.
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
    tol, scale = factor.null.tol, np.ones(gram.width)
    scale[factor.null.free[factor.null.is_residue]] = _RESIDUE_SCALE

    def write(rows: slice, block: Block) -> None:
        of_leading, of_T = factor.quadratic_forms(block)
        errors[rows] = found = np.sqrt(np.abs(of_leading.hi + of_T))
        if null is not None:
            A = block.matrix() * scale
            outside = abs(A @ null.rounded()).max(axis=1)
            outside = outside.toarray().ravel() if sparse.issparse(outside) else outside
            # Rounding, in the row and in the null vectors, leaves a part of up to about tol.
            errors[rows][outside > 10 * tol * (np.sqrt((A**2).sum(axis=1)) + found)] = np.nan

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
        h, rest, _ = self.with_errors(block)
        is_one = rest <= self.resolution
        return np.where(is_one, 1.0, np.maximum(h, 0.0)), np.where(is_one, 0.0, rest)

    def with_errors(self, block: Block) -> tuple[Floats, Floats, Floats]:
        """Return h and 1 − h as they were found, and an estimate of their absolute error.

        Every row is first looked up in the factor. Where the error of that would show in 1 − h, the
        row goes on to a substitution in the sparse factor, and if need be to a whole solve.
        """
        factor = self.factor
        of_leading, of_T = factor.quadratic_forms(block)
        weights = np.ones(len(of_T)) if block.weights is None else block.weights
        forms = of_leading + DD.of(of_T)
        # The entries of G⁻ are as large as the amplification's square, and they cancel.
        errors = _T_ERROR * of_T + NOISE * factor.amplification**2 * np.abs(of_leading.hi)
        noise = np.zeros(len(of_T))  # The part of the errors that G's own noise is known to leave.

        def rough_rows() -> Integers:
            wanted = np.maximum(_ACCURACY * (1.0 - weights * forms.hi), self._tolerance)
            return np.flatnonzero((weights * errors > wanted) & (errors > 2 * noise))

        may_improve = self.near_one and not factor.lookup_work  # That took a solve for each row.
        if (
            may_improve
            and len(rough := rough_rows())
            and (found := factor.forms_by_substitution(entries_of(block).take(rough)))
        ):
            forms[rough], noise[rough] = found[0] + DD.of(of_T[rough]), found[1]
            errors[rough] = _T_ERROR * of_T[rough] + noise[rough]
        if may_improve and len(rough := rough_rows()):
            solved, left = factor.forms_by_solves(entries_of(block).take(rough))
            is_better = left < errors[rough]
            forms[rough[is_better]], errors[rough[is_better]] = solved[is_better], left[is_better]

        h = forms if block.weights is None else forms * DD.of(weights)
        return h.hi, (1.0 - h.hi) - h.parts[1], weights * errors + NOISE * np.abs(h.hi)

    @property
    def _tolerance(self) -> float:
        """An error in h that does not matter, however small 1 − h is."""
        return NOISE if self._is_penalised else max(self.resolution / 100, NOISE)

    @cached_property
    def _is_penalised(self) -> bool:
        return bool(self.factor.gram.penalty.any())

    @property
    def resolution(self) -> float:
        """The least 1 − h that is not taken for 0."""
        factor = self.factor
        if self._is_penalised:  # Then no row decides its own fit alone.
            return 0.0
        if not factor.is_exact:
            return _ITERATED_RESOLUTION
        least = min((_RESOLUTION * max(factor.amplification, 1.0)) ** 2, _RESOLUTION)
        return max(least, _T_ERROR) if factor.T.shape[1] and not self.near_one else least
