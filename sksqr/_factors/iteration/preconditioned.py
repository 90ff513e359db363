"""Eliminate the columns that add little fill, and iterate on their Schur complement.

The preconditioner is its diagonal. Dense covariates go to the dense core, where they get the rank
test, so that one which the other columns absorb does not stall the iteration.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from sklearn.utils import gen_even_slices

from ..._kernels import csr
from ..._kernels.csr import SparseDD
from ..._kernels.dd import DD
from ..._kernels.loading import COUNT
from ..._rows.gram import Gram
from ..._rows.moments import Statistics
from ..._runtime import threads
from ..._runtime.jit import Floats, Integers, Mask
from ..._solve.columns import NO_COLUMNS
from ..._solve.factor import Factor
from ..._solve.implicit import ITERATED_NOISE
from ..._solve.null_space import NullSpace
from ..._solve.options import Options
from ..._solve.problem import Problem
from ..._solve.rank_rule import by_rank_rule
from ..._solve.refinement import Status
from ..._sparse.cholesky import SparseCholesky
from ..._sparse.elimination import DROPPED, OPEN, probes
from ..._sparse.ordering import Ordering
from ..._sparse.structure import analyse, count
from ..core import projected, with_core
from .factor import IterativeFactor
from .krylov import KrylovIteration, StepLimits

_MOST_COVARIATES = 100  # Each costs a solve of its own.
_AMPLE_PENALTY = 1e-8  # Relative to a covariate's squared norm. With more, it cannot be doubtful.
_DOUBT = 1e-5  # Plain doubles cannot iterate on a column whose ‖X·v‖ / ‖D·v‖ is smaller.
_CAUTION = 3  # ‖D·v‖ is estimated. Too low, it leads to a warning; too high, to a lost column.
_FIRST_PROBES, _MOST_PROBES_AT_ONCE = 2, 8
_FEW_TO_ELIMINATE = 20  # Columns. So few are not worth a Schur complement.
_LEAST_PENALTY = 1e-12  # Relative to a column's squared norm. Less leaves G singular in doubles.
# Eliminating up to this degree takes out small components, and adds little fill.
_CHEAP_DEGREE = 12
_FILL_PER_ENTRY = 8
_WORK_PER_ENTRY = 30  # Of L, for the Schur complement, in the multiply-adds of `thread_count`.
# L is copied in pieces of this many entries, or of this many for each column that a piece visits.
_PIECE, _ENTRIES_PER_COLUMN = 2**20, 50


class _TooManyNullVectors(Exception):
    pass


def by_preconditioned_iteration(
    gram: Gram[SparseDD],
    data: Statistics,
    ordering: Ordering | None,
    steps: StepLimits,
    most_null_vectors: int,
    options: Options,
) -> Factor | None:
    """Return None if there are more null vectors than may be sought. Least norm needs them all."""
    is_covariate = data.survey[COUNT, : gram.width] > data.total_weight / 4
    is_covariate[: gram.ones] = False
    is_covariate &= gram.penalty < _AMPLE_PENALTY * np.square(gram.norms)
    cut = 0 if ordering is None else _count_cheap_columns(ordering, len(gram.G.hi))
    limits = steps, most_null_vectors

    def prepare(tol: float, excluded: Integers) -> _Prepared:
        own = replace(gram, tol=tol)
        if ordering is None or cut <= _FEW_TO_ELIMINATE:
            return _iterate(own, np.square(own.norms), is_covariate, excluded, *limits, options)
        return _on_schur_complement(own, ordering, cut, is_covariate, excluded, *limits, options)

    first: list[_Prepared] = []

    def factorise(tol: float, excluded: Integers) -> Factor:
        """The solves are the cost, so repeat them only if the iterated columns would change."""
        if not first:
            first.append(prepare(tol, excluded))
        factor, core, V = first[0]
        is_stricter = tol < factor.gram.tol
        is_in_doubt = tol > factor.gram.tol and factor.amplification * tol * _CAUTION > 1
        if is_stricter or is_in_doubt or not np.isin(excluded, core).all():
            factor, core, V = prepare(tol, excluded)
        problem, is_open = Problem(factor.gram).with_tol(tol), ~np.isin(core, excluded)
        factor = replace(factor, gram=problem.gram, null=replace(factor.null, tol=tol))
        if not is_open.any():
            return factor
        return with_core(factor, problem, core[is_open], V[:, is_open], options)

    try:
        return by_rank_rule(factorise, Problem(gram), data, options)
    except _TooManyNullVectors:
        return None


class _Prepared(NamedTuple):
    factor: IterativeFactor  # Without the core.
    core: Integers
    V: DD  # The core's columns, less all that the factor's explain.


def _count_cheap_columns(ordering: Ordering, entries: int) -> int:
    """Count the leading columns whose elimination leaves a sparse matrix, and something in it."""
    degrees = ordering.degrees[:-1].astype(np.float64)
    is_costly = np.square(degrees).cumsum() / 2 > _FILL_PER_ENTRY * entries
    is_costly[ordering.n_peeled :] |= degrees[ordering.n_peeled :] > _CHEAP_DEGREE
    return int(np.append(is_costly, True).argmax())


def _on_schur_complement(
    gram: Gram[SparseDD],
    ordering: Ordering,
    cut: int,
    is_covariate: Mask,
    excluded: Integers,
    steps: StepLimits,
    most_null_vectors: int,
    options: Options,
) -> _Prepared:
    """Eliminate the first `cut` columns of the order, and `_iterate` on the rest."""
    G, n, tol = gram.G, gram.width, gram.tol
    structure = analyse(G, count(G, ordering.order, cut, math.inf, math.inf))
    verdicts = np.full(n, OPEN, np.uint32)
    verdicts[excluded] = DROPPED
    L = SparseCholesky.of(G, gram.norms, structure, verdicts, (tol, tol), options.log)
    rest = structure.order[cut:].astype(np.int64)
    options.log.say(f"eliminated {cut:,} columns, and iterating on the other {len(rest):,}")

    # What is left of a column has the rounding of its ‖D·v‖, which random probes estimate.
    samples = L.solve(DD.of(gram.norms[:, None] * probes(n)), backward=False).hi[rest]
    norms = np.maximum(gram.norms[rest], np.sqrt(np.square(samples).mean(axis=1)) / _CAUTION)
    S = _schur_complement(G, L, cut)
    schur = replace(Gram.of_matrix(S, norms, gram.n_rows, tol), penalty=gram.penalty[rest])
    places = np.flatnonzero(np.isin(rest, excluded))
    inner, core, V = _iterate(
        schur, S.diagonal().hi, is_covariate[rest], places, steps, most_null_vectors, options
    )
    iteration, unknowns = _BlockIteration(L, rest, inner), L.is_kept
    unknowns[rest] = inner.kept
    factor = IterativeFactor.of(gram, iteration, unknowns, options, float(L.amplifications().max()))
    null = iteration.null_space(gram)
    factor = replace(factor, null=null[~np.isin(null.free, excluded)], setup=inner.setup)
    return _Prepared(factor, rest[core], iteration.lifted(V))


@dataclass(frozen=True)
class _BlockIteration:
    """The eliminated columns L, and a factor of the Schur complement in the rest."""

    L: SparseCholesky
    rest: Integers
    inner: IterativeFactor

    @property
    def work(self) -> float:
        return len(self.L.values) + self.inner.work

    def iterate(self, B: DD, limit: int | None) -> tuple[DD, Status]:
        half = self.L.solve(B, backward=False)
        half[self.rest], status = self.inner.iterate(half[self.rest], limit)
        return self.L.solve(half, forward=False), status

    def lifted(self, V: DD) -> DD:
        """Take the eliminated columns out of combinations of the others, by substituting back."""
        whole = DD.zeros(len(self.L.verdicts), V.shape[1])
        whole[self.rest] = V
        return self.L.solve(whole, forward=False)

    def null_space(self, gram: Gram[SparseDD]) -> NullSpace:
        """A null vector of the Schur complement becomes one of the whole."""
        L, rest, found = self.L, self.rest, self.inner.null
        is_unit = found.vectors.lengths == 1
        dropped = np.append(L.having(DROPPED), rest[found.free[is_unit]])
        null = NullSpace.of(L.combinations(dropped), dropped, gram)
        if is_unit.all():
            return null
        vectors = SparseDD.of(self.lifted(found[~is_unit].vectors.dense().T).T)
        return null + NullSpace.of(vectors, rest[found.free[~is_unit]], gram)


def _schur_complement(G: SparseDD, L: SparseCholesky, cut: int) -> SparseDD:
    """Return the Gram matrix of the columns from `cut` on, with the earlier ones projected out."""
    size, places = G.height - cut, L.structure.places
    own = G.take(L.structure.order[cut:].astype(np.int64))
    own = own.where((places >= cut)[own.columns])
    own = replace(own, columns=places[own.columns] - np.uint32(cut), width=size)

    def update(some: slice) -> SparseDD:
        below = L.columns(cut, some)
        return below.gram(np.full(below.height, -1.0))

    entries = len(L.structure.rows)
    n_threads = threads.thread_count(_WORK_PER_ENTRY * entries)
    n_pieces = n_threads * (entries // (n_threads * max(_PIECE, _ENTRIES_PER_COLUMN * size)) + 1)
    updates = threads.run(update, list(gen_even_slices(len(L.structure.work), n_pieces)), n_threads)
    upper = csr.total([own.where(own.columns >= own.rows), *updates])
    return upper.mirrored(np.ones(size), np.zeros(size))[0]


def _iterate(
    gram: Gram[SparseDD],
    diagonal: Floats,
    is_covariate: Mask,
    excluded: Integers,
    steps: StepLimits,
    most_null_vectors: int,
    options: Options,
) -> _Prepared:
    """Iterate on a matrix with this diagonal, but for the columns that are left for a core."""
    lengths = np.sqrt(np.maximum(diagonal, 0.0))
    is_open = np.ones(gram.width, np.bool_)
    is_open[excluded] = False
    is_dropped = is_open & (lengths <= gram.tol * gram.norms)
    is_open &= ~is_dropped
    is_in_core = np.zeros(gram.width, np.bool_)
    for candidates in (lengths <= _DOUBT * gram.norms, is_covariate):
        if np.count_nonzero(more := (is_in_core | candidates) & is_open) <= _MOST_COVARIATES:
            is_in_core = more
    unknowns, dropped = is_open & ~is_in_core, np.flatnonzero(is_dropped)
    null = NullSpace.of(csr.diagonal_matrix(np.ones(gram.width)).take(dropped), dropped, gram)

    def on(columns: Mask) -> IterativeFactor:
        krylov = KrylovIteration(
            gram, columns / np.where(columns, lengths, 1.0), steps, options.log
        )
        return replace(IterativeFactor.of(gram, krylov, columns, options), null=null)

    factor = on(unknowns)
    # A null vector needs two columns with no penalty. The ones alone make none.
    if np.count_nonzero((gram.penalty < _LEAST_PENALTY * diagonal) & unknowns) > 1:
        N, status = _null_vectors(factor, most_null_vectors)
        if not status.has_converged:  # Nor would the core's solves, so settle for the best iterate.
            return _Prepared(replace(on(is_open), setup=status), NO_COLUMNS, N)
        found = NullSpace.spanned_by(SparseDD.of(N.T), np.flatnonzero(unknowns), gram)
        factor = replace(factor, null=null + found, setup=status)
    if not len(core := np.flatnonzero(is_in_core)):
        return _Prepared(factor, core, DD.zeros(gram.width, 0))
    V, _, _, status = projected(factor, Problem(gram), core, options)
    return _Prepared(replace(factor, setup=factor.setup.then(status)), core, V)


def _null_vectors(factor: IterativeFactor, most: int) -> tuple[DD, Status]:
    """For a random r, solving G·z = G·r leaves the null vector r − z.

    The starts double in number until one of them reveals nothing new.
    """
    rng, n = np.random.default_rng(0), factor.gram.width
    found, status = DD.zeros(n, 0), Status()
    while found.shape[1] < most:
        more = min(max(found.shape[1], _FIRST_PROBES), _MOST_PROBES_AT_ONCE)
        start = DD.of(rng.standard_normal((n, more)) * factor.kept[:, None] / math.sqrt(n))
        left = factor.project_out(Problem(factor.gram), start)
        found, status = found.beside(left.Z), status.then(left.status)
        if not status.has_converged:
            return found[:, :0], status
        R, order = qr(found.hi, mode="r", pivoting=True, check_finite=False)
        rank = np.count_nonzero(np.abs(R.diagonal()) > ITERATED_NOISE)
        if rank < found.shape[1]:
            return found[:, order[:rank]], status
    raise _TooManyNullVectors
