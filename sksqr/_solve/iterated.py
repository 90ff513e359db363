"""Conjugate gradients, as a stand-in for a factor that would cost too much.

They leave any dense covariates to the dense core, where they get the rank test.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from .._kernels import csr
from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.loading import COUNT
from .._rows.moments import powers_of_two
from .._runtime.jit import Floats, Integers, Mask
from .._sparse.cholesky import SparseCholesky
from .._sparse.elimination import DROPPED, OPEN, probes
from .._sparse.gram import SparseGram
from .._sparse.ordering import Ordering
from .._sparse.structure import analyse, count
from .factor import Factor, Inverse, Settings, with_core
from .krylov import Budget, ConjugateGradients
from .null_space import UNSET, NullSpace
from .refinement import ITERATED_ERROR, Iterated, Problems, Solve, explain

_MOST_COVARIATES = 100  # Each costs a solve of its own.
_AMPLE_PENALTY = 1e-8  # Relative to a covariate's squared norm. With more, it cannot be doubtful.
_DOUBT = 1e-5  # Plain doubles cannot iterate on a column whose ‖X·v‖ / ‖D·v‖ is smaller.
_CAUTION = 3  # ‖D·v‖ is estimated. Too low, it leads to a warning; too high, to a lost column.
_PROBES = (4, 8, 28)  # Random starts in turn, until they stop revealing new null vectors.
_LEAST_PENALTY = 1e-12  # Relative to a column's squared norm. Less leaves G singular in doubles.
# Eliminating up to this degree takes out small components, and adds little fill.
_CHEAP_DEGREE = 12
_FILL_PER_ENTRY = 8


def unpreconditioned(gram: SparseGram, budget: Budget, settings: Settings) -> Factor:
    """Iterate in the caller's units. That stays in X's row space, and so keeps least norm."""
    solver = ConjugateGradients(gram, callers_units(gram), budget, settings.log)
    return beside_ones(gram, solver, settings)


def callers_units(gram: SparseGram) -> Floats:
    """Return the scale that gives X's filled columns their sizes back, and removes the others."""
    is_used = gram.norms > 0
    is_used[: gram.moments.ones] = False
    exponents = gram.exponents - gram.exponents[is_used].max(initial=-(2**15))
    return powers_of_two(np.minimum(exponents, 0)) * is_used


def beside_ones(gram: SparseGram, solver: Inverse, settings: Settings) -> Factor:
    """Complete a solver of least norm for X's columns alone."""
    moves = np.arange(len(gram.norms)) >= gram.moments.ones
    factor = Factor.of(solver, _no_vectors(gram, settings), moves, Iterated(moves, settings.tol))
    return with_core(factor, Problems(gram, None), np.flatnonzero(~moves), settings)


def preconditioned(
    gram: SparseGram, ordering: Ordering | None, budget: Budget, settings: Settings
) -> Factor:
    """Eliminate what is cheap, and iterate on the rest with its diagonal as the preconditioner."""
    G, n, tol = gram.G, len(gram.norms), settings.tol
    is_full = gram.moments.survey[COUNT, :n] > gram.moments.total_weight / 4
    is_full &= gram.penalty < _AMPLE_PENALTY * np.square(gram.norms)
    if ordering is None or (cut := _cheap_columns(ordering, len(G.hi))) <= sum(_PROBES) // 2:
        return _iterate(gram, np.square(gram.norms), is_full, budget, settings)
    structure = analyse(G, count(G, ordering.order, cut, math.inf, math.inf))
    verdicts = np.full(n, OPEN, np.uint32)
    L = SparseCholesky.of(G, gram.norms, structure, verdicts, (tol, tol), settings.log)
    core = structure.order[cut:].astype(np.int64)
    settings.log.say(f"eliminated {cut:,} columns, and iterating on the other {len(core):,}")

    rest = copy.copy(gram)
    samples = L.solve(DD.of(gram.norms[:, None] * probes(n)), backward=False).hi[core]
    rest.norms = np.maximum(gram.norms[core], np.sqrt(np.square(samples).mean(axis=1)) / _CAUTION)
    rest.G, rest.U, rest.penalty = (
        _schur(G, L, cut),
        SparseDD.empty(0, len(core)),
        gram.penalty[core],
    )
    inner = _iterate(rest, rest.G.diagonal().hi, is_full[core], budget, settings)

    # A null vector of the rest becomes one of the whole by substituting back.
    found = inner.null.with_free_columns()
    is_unit = found.vectors.lengths == 1
    dropped = np.append(L.having(DROPPED), core[found.free[is_unit]])
    null = NullSpace.of(L.combinations(dropped), dropped, gram.norms, tol)
    if not is_unit.all():
        V = DD.zeros(n, int((~is_unit).sum()))
        V[core] = found[~is_unit].vectors.dense().T
        vectors = SparseDD.of(L.solve(V, forward=False).T)
        null += NullSpace.of(vectors, core[found.free[~is_unit]], gram.norms, tol)
    amplification = max(inner.accuracy.amplification, float(L.amplifications().max()))
    accuracy = Iterated(np.ones(n, np.bool_), tol, amplification)
    factor = Factor.of(_Nested(L, core, inner.solve), null, accuracy.moves, accuracy)
    null = factor.cleaned(null, Problems(gram, None))
    return replace(factor, null=null, shift=inner.shift, n_passes=inner.n_passes)


@dataclass(frozen=True)
class _Nested:
    triangle: SparseCholesky
    core: Integers
    solve_core: Solve

    def solve(self, B: DD) -> DD:
        half = self.triangle.solve(B, backward=False)
        half[self.core] = self.solve_core(half[self.core])
        return self.triangle.solve(half, forward=False)


def _cheap_columns(ordering: Ordering, entries: int) -> int:
    """Count the leading columns whose elimination leaves a sparse matrix, and something in it."""
    degrees = ordering.degrees[:-1].astype(np.float64)
    is_costly = np.square(degrees).cumsum() / 2 > _FILL_PER_ENTRY * entries
    is_costly[ordering.n_peeled :] |= degrees[ordering.n_peeled :] > _CHEAP_DEGREE
    return int(np.append(is_costly, True).argmax())


def _schur(G: SparseDD, L: SparseCholesky, cut: int) -> SparseDD:
    """Return the Gram matrix of the columns from `cut` on, with the earlier ones taken out."""
    size, first, core = G.height - cut, np.uint32(cut), L.structure.order[cut:].astype(np.int64)
    is_core = L.structure.places >= cut
    own = G.where(is_core[G.columns] & is_core.repeat(G.lengths)).take(core)
    own = replace(own, columns=L.structure.places[own.columns] - first, width=size)
    own, below = own.where(own.columns >= own.rows), L.columns(cut)
    upper = csr.total([own, below.gram(np.full(cut, -1.0))])
    return upper.mirrored(np.ones(size), np.zeros(size))[0]


def _iterate(
    gram: SparseGram, diagonal: Floats, is_full: Mask, budget: Budget, settings: Settings
) -> Factor:
    """Iterate on a matrix whose columns have these squared norms, and find its few null vectors."""
    n, problems = len(diagonal), Problems(gram, None)
    lengths = np.sqrt(np.maximum(diagonal, 0.0))
    is_dropped = lengths <= settings.tol * gram.norms
    is_covariate = np.zeros(n, np.bool_)
    for candidates in (lengths <= _DOUBT * gram.norms, is_full):
        if np.count_nonzero(more := (is_covariate | candidates) & ~is_dropped) <= _MOST_COVARIATES:
            is_covariate = more
    moves, dropped = ~is_dropped & ~is_covariate, np.flatnonzero(is_dropped)
    solver = ConjugateGradients(gram, moves / np.where(moves, lengths, 1.0), budget, settings.log)
    accuracy = Iterated(moves, settings.tol)

    units = csr.diagonal_matrix(np.ones(n)).take(dropped)
    null = NullSpace.of(units, dropped, gram.norms, settings.tol)
    # A null vector needs two columns with no penalty. The ones alone make none.
    if np.count_nonzero((gram.penalty < _LEAST_PENALTY * diagonal) & moves) > 1:
        N = _null_vectors(problems, solver.solve, accuracy, budget)
        null += NullSpace.of(SparseDD.of(N.T), np.full(N.shape[1], UNSET), gram.norms, settings.tol)
    factor = Factor.of(solver, null, moves, accuracy)
    return with_core(factor, problems, np.flatnonzero(is_covariate), settings)


def _null_vectors(problems: Problems, solve: Solve, accuracy: Iterated, budget: Budget) -> DD:
    """A preconditioner does not keep least norm. But it takes a random vector to a null vector."""
    rng, n = np.random.default_rng(0), len(accuracy.moves)
    found = DD.zeros(n, 0)
    for more in _PROBES:
        start = DD.of(rng.standard_normal((n, more)) * accuracy.moves[:, None] / math.sqrt(n))
        found = found.beside(explain(problems, solve, accuracy, start))
        if budget.has_run_out:
            return found[:, :0]
        R, order = qr(found.hi, mode="r", pivoting=True, check_finite=False)
        rank = np.count_nonzero(np.abs(R.diagonal()) > 100 * ITERATED_ERROR)
        if rank < found.shape[1]:
            return found[:, order[:rank]]
    budget.has_many_null_vectors = True
    budget.run_out()
    return found


def _no_vectors(gram: SparseGram, settings: Settings) -> NullSpace:
    n = len(gram.norms)
    return NullSpace.of(SparseDD.empty(0, n), np.empty(0, np.int64), gram.norms, settings.tol)
