"""One sparse elimination of G, with its verdict on each column checked."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._rows.gram import NOISE
from .._rows.reader import Matrix
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._runtime.log import Log
from .._sparse.cholesky import SparseCholesky
from .._sparse.definite import SparseInverse
from .._sparse.elimination import DEFERRED, DROPPED, OPEN, probes
from .._sparse.structure import Counts, analyse
from .columns import column_norms
from .explicit import ExplicitFactor
from .factor import QAndR
from .null_space import NullSpace
from .orthogonal import SparseQAndR
from .problem import Problem
from .refinement import ErrorBound
from .repairs import long_rows, rounding

# Below the first ratio of ‖X·v‖ to ‖D·v‖, G's noise would cost L its last digits, so the column
# is deferred to a dense core. The others serve in turn where that core would be too costly.
THRESHOLDS = (1e-7, 1e-10, 1e-13)
GROWTH_MARGIN = 30  # The elimination's ‖D·v‖ is an estimate, and can be this much too low.


@dataclass(frozen=True, kw_only=True)
class EliminatedFactor(ExplicitFactor):
    """A sparse Cholesky factor L, beside any long rows. T has the columns that L left in doubt."""

    method: ClassVar[str] = "elimination"

    leading: SparseInverse

    def forms_by_substitution(self, A: SparseDD) -> tuple[DD, Floats] | None:
        if self.gram.U.height:
            return None
        noise = NOISE * np.square(A.times(self._probe_images).hi).mean(axis=1)
        return self.leading.forms_by_substitution(A), noise

    @cached_property
    def _probe_images(self) -> DD:
        """The mean square of a row a's products with these estimates ‖D·G⁻a‖²."""
        return self.leading.solve(DD.of(self.gram.norms[:, None] * probes(self.gram.width)))

    def q_and_r(self, X: Matrix) -> QAndR | None:
        if self.gram.U.height:  # Long rows are not in the triangle.
            return None
        found = SparseQAndR(X, self, self.leading.cholesky)
        return found if found.spans_X() else None


@dataclass(frozen=True)
class Elimination:
    """What `eliminate` was given, and what it found."""

    problem: Problem
    counts: Counts
    excluded: Integers
    level: int
    L: SparseCholesky
    factor: EliminatedFactor  # Without the deferred columns.
    deferred: Integers  # They are neither clearly independent nor clearly dependent.

    @property
    def is_clear(self) -> bool:
        """Whether `factor` is complete and sound as it stands, as it usually is."""
        null = self.factor.null
        return not len(self.deferred) and not (len(null) and null.is_unreproduced.any())


def eliminate(
    problem: Problem, counts: Counts, excluded: Integers, log: Log, level: int = 0
) -> Elimination:
    """Factor G without the excluded columns, and defer those below THRESHOLDS[level]."""
    gram = problem.gram
    verdicts = np.full(gram.width, OPEN, np.uint32)
    verdicts[excluded] = DROPPED
    limits = gram.tol, max(THRESHOLDS[level], GROWTH_MARGIN * gram.tol / 10**level)
    L = SparseCholesky.of(gram.G, gram.norms, analyse(gram.G, counts), verdicts, limits, log)
    dropped, deferred = L.having(DROPPED), L.having(DEFERRED)
    if len(excluded):
        dropped = dropped[verdicts[dropped] == OPEN]
    kept = L.is_kept
    amplification, bound = _accuracy(L, kept, gram.U.height > 0)
    factor = EliminatedFactor(
        gram=gram,
        leading=SparseInverse(L, gram.U),
        T=DD.zeros(gram.width, 0),
        kept=kept,
        null=NullSpace.empty(gram),
        amplification=amplification,
        bound=bound,
    )
    log.say("eliminated {:,} of {:,} columns", factor.rank, gram.width)
    if len(dropped):
        factor = replace(factor, null=_confirmed_null_vectors(factor, problem, L, dropped))
        if len(factor.null) < len(dropped):
            refuted = np.setdiff1d(dropped, factor.null.free)
            L.verdicts[L.structure.places[refuted]] = DEFERRED
            deferred = np.append(deferred, refuted)
    return Elimination(problem, counts, excluded, level, L, factor, deferred)


def _accuracy(L: SparseCholesky, kept: Mask, has_long_rows: bool) -> tuple[float, ErrorBound]:
    """Return the factor's `amplification` and its `bound`."""
    amplifications = L.amplifications()
    root_of_trace = float(column_norms(amplifications[:, None])[0])  # That of G⁻¹.
    largest = float(amplifications.max(initial=0.0))
    noise = NOISE * (3 + len(amplifications) ** 0.5 / 30)  # The sums grow longer with n.
    rate = noise * largest * (root_of_trace if has_long_rows else 1.0)
    return largest, ErrorBound(np.where(kept, root_of_trace, 0.0), rate)


def _confirmed_null_vectors(
    factor: EliminatedFactor, problem: Problem, L: SparseCholesky, dropped: Integers
) -> NullSpace:
    """Return the vectors of the dropped columns that pass the rank test on a closer look.

    The elimination only estimated ‖D·v‖: see `test_independent_by_just_over_tol`.
    """
    gram = problem.gram
    null = NullSpace.of(L.combinations(dropped), dropped, gram)
    null = null[L.residuals(dropped) <= gram.tol * null.growths]
    if gram.U.height:
        null = long_rows.unseen_by(gram.U, null)
    return rounding.cleaned(null, factor, problem)
