"""The factor of a sparse Gram matrix: elimination, a check of its verdicts, and the core."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from .._cholesky_qr.gram import NOISE
from .._kernels import csr
from .._kernels.csr import Indices, SparseDD
from .._runtime import threads
from .._runtime.jit import Floats, Integers
from .._sparse.cholesky import SparseCholesky
from .._sparse.definite import SparseInverse
from .._sparse.elimination import DEFERRED, DROPPED, OPEN
from .._sparse.gram import SparseGram
from .._sparse.structure import Counts, analyse, count_affordable
from .factor import Factor, Settings, with_core
from .null_space import UNSET, NullSpace
from .refinement import Factored, Problems

# Below the first ratio of ‖X·v‖ to ‖D·v‖, G's noise would cost L its last digits, so the column
# goes to the core. The others serve in turn where that would make the core too costly.
_DOUBTS = (1e-7, 1e-10, 1e-13)
_DOUBT_PER_TOL = 30  # The elimination's ‖D·v‖ is an estimate, and can be this much too low.
_CHEAP_CORE = 5e7  # Multiply-adds for one solve with all of the core's columns.
# Pivoting is dense. It may take the first number of multiply-adds in plain doubles to take in all
# columns at once, and the second, a second or two, for those in trouble or a further try at all.
# Either way it gets five more for each of the factor's.
_FREE_PIVOTING, _CHEAP_PIVOTING, _PIVOTING_PER_TERM = 2e7, 2e10, 5
_MOST_PIVOTINGS = 3
_PLAIN_RESOLUTION = 1e-13  # Of a pivot in plain doubles, for columns of norm 1.


def sparse_factor(
    problems: Problems, counts: Counts, settings: Settings, excluded: Integers | None = None
) -> Factor:
    """Factor G in the order counted, or as near to it as pivoting allows, without some columns."""
    gram = problems.gram
    assert isinstance(gram, SparseGram)
    G, n, tol, log = gram.G, len(gram.norms), settings.tol, settings.log
    preset = np.full(n, OPEN, np.uint32)
    if excluded is not None:
        preset[excluded] = DROPPED
    structure, level, n_pivotings = analyse(G, counts), 0, 0
    is_involved = np.zeros(n, np.bool_)
    while True:
        doubt = max(_DOUBTS[level], _DOUBT_PER_TOL * tol / 10**level)
        L = SparseCholesky.of(G, gram.norms, structure, preset, (tol, doubt), log)
        dropped = L.having(DROPPED)
        factor, deferred = _checked(problems, L, dropped[preset[dropped] == OPEN], tol)
        troubled = _unreproduced(factor.null)
        core_cost = len(deferred) * (counts.entries + len(G.hi) + n * len(deferred))
        is_crowded = core_cost > max(_CHEAP_CORE, counts.terms, 16 * (counts.entries + len(G.hi)))
        has_too_many = n - len(dropped) > gram.moments.n_rows and not settings.alpha
        is_final = not is_crowded or level + 1 == len(_DOUBTS)
        whole = None
        # The columns that the core drops can be in trouble too.
        if is_final and not len(troubled) and not (is_crowded and has_too_many):
            whole = _with_core(factor, problems, deferred, settings)
            if len(whole.null) > len(factor.null):
                of_core = whole.null[whole.null.free == UNSET]
                troubled = _unreproduced(of_core.with_free_columns(np.isin(np.arange(n), deferred)))
        if n_pivotings < _MOST_PIVOTINGS and (len(troubled) or (is_crowded and has_too_many)):
            is_involved[troubled] = True
            is_involved[L.combinations(deferred).columns] = True
            allowance = _CHEAP_PIVOTING if n_pivotings else _FREE_PIVOTING
            is_involved |= n**3 / 6 <= _PIVOTING_PER_TERM * counts.terms + allowance
            involved = np.flatnonzero(is_involved & (preset == OPEN))
            if len(involved) ** 3 / 6 <= _PIVOTING_PER_TERM * counts.terms + _CHEAP_PIVOTING:
                log.say(f"pivoting among {len(involved):,} columns")
                last = _left_out_by_pivoting(gram, involved, tol)
                order = np.append(structure.order[~np.isin(structure.order, last)], last)
                counts = count_affordable(G, order.astype(np.uint32))
                structure, level, n_pivotings = analyse(G, counts), 0, n_pivotings + 1
                continue
        if is_final:
            whole = whole or _with_core(factor, problems, deferred, settings)
            return replace(whole, null=whole.null.checked_for_exactness(problems))
        level += 1


def _with_core(factor: Factor, problems: Problems, columns: Integers, settings: Settings) -> Factor:
    settings.log.say(
        f"eliminated {np.count_nonzero(factor.kept):,} of {len(factor.kept):,} columns"
    )
    return with_core(factor, problems, columns, settings)


def _unreproduced(null: NullSpace) -> Indices:
    """Return the columns of the vectors that give their free column only roughly."""
    return (null[null.is_unreproduced] if len(null) else null).vectors.columns


def _checked(
    problems: Problems, L: SparseCholesky, dropped: Integers, tol: float
) -> tuple[Factor, Integers]:
    """Return the factor without a core, and the columns that its core must decide on."""
    gram = problems.gram
    assert isinstance(gram, SparseGram)
    kept, n = L.is_kept, len(gram.norms)
    amplifications = L.amplifications()
    # The root of the trace of G⁻¹, and the noise of sums whose length grows with n.
    bound = float(np.sqrt(np.square(amplifications).sum()))
    largest, noise = float(amplifications.max(initial=0.0)), NOISE * (3 + n**0.5 / 30)
    accuracy = Factored(
        np.where(kept, bound, 0.0), largest, noise * largest * (bound if gram.U.height else 1.0)
    )
    null = NullSpace.of(L.combinations(dropped), dropped, gram.norms, tol)
    factor, deferred = Factor.of(SparseInverse(L, gram.U), null, kept, accuracy), L.having(DEFERRED)
    if not len(null):
        return factor, deferred
    # The elimination only estimated ‖D·v‖, and only the rows resolve the smallest ‖X·v‖.
    null = null[L.residuals(dropped) <= tol * null.growths]
    null = factor.cleaned(_without_long_rows(null, gram.U) if gram.U.height else null, problems)
    null = null[~(null.residuals > tol)]
    if len(null) < len(dropped):
        deferred = np.append(deferred, np.setdiff1d(dropped, null.free))
    return replace(factor, null=null), deferred


def _without_long_rows(null: NullSpace, U: SparseDD) -> NullSpace:
    """Return the combinations of these vectors that the long rows do not see either."""
    N, n = null.vectors, U.width
    # With U·v as further entries, a vector that frees one of those takes it out of all the others.
    images = N @ U.T
    images = replace(images, columns=images.columns + np.uint32(n), width=n + U.height)
    norms = np.append(np.maximum(null.norms, np.finfo(float).tiny), np.ones(U.height))
    extended = replace(
        null, vectors=csr.total([replace(N, width=images.width), images]), norms=norms
    )

    def visibility(null: NullSpace) -> Floats:
        N = null.vectors
        is_seen = (N.columns >= n) & (null.free < n)[N.rows] & (null.shares > null.tol)
        return is_seen * null.shares / np.sqrt(N.lengths)[N.rows]  # Short vectors cause less fill.

    extended = extended.exchanged(visibility)
    rest = extended[extended.free < n]
    N = replace(rest.vectors.where(rest.vectors.columns < n), width=n)
    return replace(rest, vectors=N, norms=null.norms)


def _left_out_by_pivoting(gram: SparseGram, columns: Integers, tol: float) -> Integers:
    """Return the columns that are not among LAPACK's well-conditioned choice, best first."""
    columns = columns[gram.norms[columns] > 0]
    scale = 1 / gram.norms[columns]
    G = gram.G.take(columns).rounded()[:, columns].toarray() * scale * scale[:, None]
    least = max(_PLAIN_RESOLUTION, (_DOUBT_PER_TOL * tol) ** 2)
    _, places, rank, _ = threads.interruptibly(lambda: lapack.dpstrf(G.T, least, overwrite_a=True))
    return np.asarray(columns[places[rank:] - 1])
