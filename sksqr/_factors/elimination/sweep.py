"""One sparse elimination of G, with its verdict on each column checked."""

from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.dd import DD
from ..._rows.gram import NOISE
from ..._runtime.jit import Integers, Mask
from ..._runtime.log import Log
from ..._solve import null_vectors
from ..._solve.columns import column_norms
from ..._solve.explicit import ExplicitFactor
from ..._solve.null_space import NullSpace
from ..._solve.problem import Problem
from ..._solve.refinement import ErrorBound
from ..._sparse.cholesky import SparseCholesky
from ..._sparse.definite import SparseInverse
from ..._sparse.elimination import DEFERRED, DROPPED, OPEN
from ..._sparse.structure import Counts, analyse
from . import long_rows

# Below the first ratio of ‖X·v‖ to ‖D·v‖, G's noise would cost L its last digits, so the column
# is deferred to a dense core. The others serve in turn where that core would be too costly.
THRESHOLDS = (1e-7, 1e-10, 1e-13)
GROWTH_MARGIN = 30  # The elimination's ‖D·v‖ is an estimate, and can be this much too low.


@dataclass(frozen=True)
class Elimination:
    """What `eliminate` was given, and what it found."""

    problem: Problem
    counts: Counts
    excluded: Integers
    level: int
    L: SparseCholesky
    factor: ExplicitFactor  # Without the deferred columns.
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
    factor = ExplicitFactor(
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
    factor: ExplicitFactor, problem: Problem, L: SparseCholesky, dropped: Integers
) -> NullSpace:
    """Return the vectors of the dropped columns that pass the rank test on a closer look.

    The elimination only estimated ‖D·v‖: see `test_independent_by_just_over_tol`.
    """
    gram = problem.gram
    null = NullSpace.of(L.combinations(dropped), dropped, gram)
    null = null[L.residuals(dropped) <= gram.tol * null.growths]
    if gram.U.height:
        null = long_rows.unseen_by(gram.U, null)
    return null_vectors.cleaned(null, factor, problem)
