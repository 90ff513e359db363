"""What inference asks of G⁻, whether it is a factor or an iteration. All is in scaled units."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._cholesky_qr.gram import WORST_NOISE
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.csr import SparseDD
from .._kernels.dd import DD, dots
from .._rows.blocks import Block
from .._rows.sparse_moments import entries_of
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._solve.factor import Factor, unit_vectors
from .._solve.fitted import Fitted
from .._solve.krylov import Stalled
from .._solve.refinement import ITERATED_ERROR, AnyGram, Factored, Problems, regress
from .._solve.variances import Variances
from .._sparse.elimination import probes
from .._sparse.gram import SparseGram

ENTRIES_AT_ONCE = 2**22  # Of G⁻, in whole columns.
USE_DIRECT = 'Fit with solver="direct".'

_MAX_STEPS = 6  # Of refinement. Each gains up to eight digits.
_ITERATED_NOISE = 100 * ITERATED_ERROR  # Relative to a vector's norm, less than this is zero.
_STEPS_PER_SOLVE = 200  # Of conjugate gradients with refinement, roughly.
_CORE_ERROR = 1e-14  # The most that a leverage from a dense factor errs by.
_NEAR_ONE = 1e-3  # So a smaller 1 − h than this could have under 11 digits.
# 1 − h is 0 if the row's deletion leaves columns dependent to this share, ten times the usual tol.
_RESOLUTION = 1e-13
_NEGLIGIBLE_CORE = 1e-24  # A term of aᵀG⁻a this small is rounding.
_ITERATED_RESOLUTION = 1e-6  # Residuals of ten digits would not bear division by a smaller 1 − h.


class FactoredInverse:
    is_bound = False  # Whether `rank` is only an upper bound.

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.factor = fitted, fitted.factor

    @property
    def rank(self) -> int:
        """That of [1, X]."""
        return int(np.count_nonzero(self.factor.kept))

    @property
    def is_identified(self) -> Mask:
        return self.fitted.variances.is_identified

    @property
    def has_error(self) -> Mask:
        """Mark the coefficients that have a variance. A basic solution's are contrasts."""
        return self.is_identified if self.fitted.request.min_norm else self.factor.kept

    @property
    def solve_work(self) -> float:
        """About the multiply-adds that one of `columns` costs."""
        leading = self.fitted.variances.leading
        return self.factor.T.hi.size + (0 if leading is None else len(leading.triangle.values))

    def solve(self, B: DD) -> DD:
        return self.factor.solve(B)

    def columns(self, chosen: Integers) -> DD:
        """Return G⁻[:, chosen]."""
        T, leading = self.factor.T, self.factor.leading
        Z = T @ T[chosen].T if T.shape[1] else DD.zeros(T.shape[0], len(chosen))
        return Z if leading is None else Z + leading.solve(unit_vectors(T.shape[0], chosen))

    def block(self, chosen: Integers) -> Floats:
        """Return G⁻[chosen][:, chosen]."""
        T, leading = self.factor.T.hi[chosen], self.factor.leading
        block: Floats = T @ T.T
        if leading is not None:
            for some in batches(len(chosen), n := len(self.factor.kept)):
                block[:, some] += leading.solve(unit_vectors(n, chosen[some])).hi[chosen]
        return block

    def spreads(self, chosen: Integers) -> Floats:
        """Return √diag(G⁻)[chosen]."""
        return self.fitted.variances.of_columns[chosen]

    def refined(self, problems: Problems, Z: DD) -> DD:
        """Give rounded coefficients back the digits that small residuals need."""
        return Z - self.factor.solve(problems.gradient(Z))

    def hat(self, *, near_one: bool) -> "Hat":
        """Return the leverages. They have more digits if those `near_one` will be divided by."""
        amplification = max(self.factor.accuracy.amplification, 1.0)
        resolution = min((_RESOLUTION * amplification) ** 2, _RESOLUTION)
        variances = self.fitted.variances.prepared()
        if near_one and self.factor.T.shape[1]:
            return Hat(variances, self.factor, self.fitted.gram, resolution)
        least = _CORE_ERROR if self.factor.T.shape[1] else 0.0
        return Hat(variances, self.factor, None, max(resolution, least))


class IteratedInverse:
    """Only consistent systems can be iterated on, so it is found first which columns give one."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.factor, self.gram = fitted, fitted.factor, fitted.gram

    def null_parts(self, V: DD) -> Floats:
        """Return V less all of it that G sees, with noise set to zero."""
        problems = Problems(self.gram, None)
        with _converging():
            first = V - self.factor.solve(problems.gradient(V))
            N, _, errors, _ = regress(problems, self.factor.solve, self.factor.accuracy, first)
            if not errors.max() <= 10 * ITERATED_ERROR:
                raise Stalled
        return np.where(np.abs(N.hi) > _noise(N.hi), N.hi, 0.0)

    @cached_property
    def _random_null_vectors(self) -> Floats:
        n = len(self.gram.norms)
        return self.null_parts(DD.of(probes(n)[:, :2] / n**0.5))

    @cached_property
    def is_identified(self) -> Mask:
        return np.asarray(~self._random_null_vectors.any(axis=1))

    @property
    def has_error(self) -> Mask:
        return self.is_identified

    @cached_property
    def is_bound(self) -> bool:
        """Whether there are null vectors besides those that the fit found."""
        N, known = self._random_null_vectors, self.factor.null.with_free_columns()
        rest = N - known.vectors.rounded().T @ N[known.free]
        return bool((np.abs(rest) > 100 * _noise(N)).any())

    @property
    def rank(self) -> int:
        n, known = len(self.gram.norms), self.factor.null
        rank = n - len(known)
        if self.is_bound:
            rank = min(rank - 1, int(np.count_nonzero(self.gram.norms)))
        return min(rank, self.gram.moments.n_rows)

    @property
    def solve_work(self) -> float:
        assert isinstance(self.gram, SparseGram)
        return _STEPS_PER_SOLVE * float(len(self.gram.G.hi) + 2 * len(self.gram.U.hi))

    def solve(self, B: DD) -> DD:
        """Take one run of conjugate gradients, whose bᵀG⁻b has twice the digits of its G⁻b."""
        with _converging():
            return self.factor.solve(B)

    def columns(self, chosen: Integers) -> DD:
        return _iterate(self.factor, self.gram, unit_vectors(len(self.gram.norms), chosen))

    def block(self, chosen: Integers) -> Floats:
        pieces = batches(len(chosen), len(self.gram.norms))
        return np.hstack([self.columns(chosen[some]).hi[chosen] for some in pieces])

    def spreads(self, chosen: Integers) -> Floats:
        pieces = (chosen[some] for some in batches(len(chosen), len(self.gram.norms)))
        squares: Floats = np.concatenate(
            [self.columns(some).hi[some].diagonal() for some in pieces]
        )
        return np.sqrt(squares)

    def refined(self, problems: Problems, Z: DD) -> DD:
        return Z

    def hat(self, *, near_one: bool) -> "Hat":
        return Hat(None, self.factor, self.gram, _ITERATED_RESOLUTION)


def inverse_of(fitted: Fitted) -> FactoredInverse | IteratedInverse:
    is_factored = isinstance(fitted.factor.accuracy, Factored)
    return FactoredInverse(fitted) if is_factored else IteratedInverse(fitted)


@dataclass(frozen=True)
class Hat:
    """The leverages h = w·aᵀG⁻a: from `variances` if there is a factor, or else by solves."""

    variances: Variances | None
    factor: Factor
    gram: AnyGram | None  # For a step of refinement.
    resolution: float  # The least 1 − h that is not taken for 0.

    def __call__(self, block: Block) -> tuple[Floats, Floats]:
        """Return h and 1 − h."""
        count = len(block.starts) - 1
        weights = np.ones(count) if block.weights is None else block.weights
        if self.variances is None:
            forms, rough = DD.zeros(count), np.flatnonzero(np.diff(block.starts))
        else:
            forms, of_core = self.variances.forms(block)
            forms += DD.of(of_core)
            is_rough = (weights * forms.hi > 1 - _NEAR_ONE) & (of_core > _NEGLIGIBLE_CORE)
            rough = np.flatnonzero(is_rough)
        if self.gram is not None and len(rough):
            A = entries_of(block)
            for some in batches(len(rough), block.width):
                better, is_better = self._by_solves(A.take(rough[some]), self.gram)
                forms[rough[some][is_better]] = better[is_better]
        h = forms if block.weights is None else forms * DD.of(weights)
        rest = (1.0 - h.hi) - h.parts[1]
        is_one = rest <= self.resolution
        return np.where(is_one, 1.0, np.maximum(h.hi, 0.0)), np.where(is_one, 0.0, rest)

    def _by_solves(self, A: SparseDD, gram: AnyGram) -> tuple[DD, Mask]:
        """Return 2aᵀz − zᵀGz, which squares the error of z = G⁻a, and where G resolves it."""
        B, is_iterated = A.dense().T, self.variances is None
        Z = _iterate(self.factor, gram, B) if is_iterated else self.factor.solve(B)
        noise = WORST_NOISE * np.einsum("ij,ij->j", Z.hi, Z.hi)
        return dots(Z.parts, (B + B - gram.times(Z)).parts), is_iterated | (noise < UNIT_ROUNDOFF)


def batches(count: int, height: int) -> Iterator[slice]:
    """Cut some columns of this height into pieces that are small in memory."""
    step = max(4, ENTRIES_AT_ONCE // height // 4 * 4)
    return (slice(first, first + step) for first in range(0, count, step))


def _iterate(factor: Factor, gram: AnyGram, B: DD) -> DD:
    """Return G⁻·B to ten digits, for a B in G's range."""
    with _converging():
        Z = factor.solve(B)
        for _ in range(_MAX_STEPS):
            Z += (step := factor.solve(B - gram.times(Z)))
            # The step is the error that the solve before it left, and it leaves the square.
            if (_norms(step.hi) <= ITERATED_ERROR**0.5 * _norms(Z.hi)).all():
                return Z
        raise Stalled


@contextlib.contextmanager
def _converging() -> Iterator[None]:
    try:
        yield
    except Stalled:
        raise ValueError(
            "This model was solved by iterating, and the further solves that inference needs did "
            f"not converge, because X is too ill-conditioned. {USE_DIRECT}"
        ) from None


def _norms(A: Floats) -> Floats:
    return np.asarray(np.linalg.norm(A, axis=0))


def _noise(N: Floats) -> Floats:
    return _ITERATED_NOISE * np.hypot(_norms(N), 1.0)
