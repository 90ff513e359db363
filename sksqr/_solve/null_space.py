"""The null space of [1, X], as sparse vectors whose free columns can be exchanged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from .._kernels import csr
from .._kernels.csr import NONE, SparseDD
from .._rows.gram import Gram
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property

UNSET = -1  # In place of a free column.
# The kept columns must give a dropped one to within this many times tol, relative to its norm.
REPRODUCED = 10
TOLERABLE_ROUGHNESS = 1000  # Past this many times, that is worth a warning.
# Where a residual was not measured, take it for this share of tol: a quarter of a double's
# rounding.
ASSUMED_SHARE = 1 / 300
# Entries below this share of their vector are the arithmetic's noise. Left in, they would tie
# together columns of very different scale that have nothing to do with each other.
NOISE_SHARE = 1e-22
_LEAST_SHARE = 1e-30  # Double-double cannot resolve less.
_BLOCK = 64  # Vectors that are exchanged among themselves, before the others are updated.
_BLOCK_THRESHOLD = 1e-2  # Of the best score. Below it, a vector outside the block may do better.


@dataclass(frozen=True)
class NullSpace:
    """Rows v with A·v ≈ 0. Each is 1 in its free column, where the others are 0."""

    vectors: SparseDD
    free: Integers
    residuals: Floats  # ‖A·v‖ / ‖D·v‖, or NaN if it was not measured.
    norms: Floats  # D, the norms of A's columns.
    tol: float
    removed: float = 0.0  # The largest share of a vector that cleaning took for noise.

    @classmethod
    def of(cls, vectors: SparseDD, free: Integers, gram: Gram[Any]) -> "NullSpace":
        return cls(vectors, free, np.full(len(free), np.nan), gram.norms, gram.tol)

    @classmethod
    def empty(cls, gram: Gram[Any]) -> "NullSpace":
        return cls.of(SparseDD.empty(0, gram.width), np.empty(0, np.int64), gram)

    def __len__(self) -> int:
        return len(self.free)

    def __add__(self, other: "NullSpace") -> "NullSpace":
        if not len(other):
            return self
        vectors = csr.stack([self.vectors, other.vectors], len(self.norms))
        free, residuals = (
            np.append(self.free, other.free),
            np.append(self.residuals, other.residuals),
        )
        removed = max(self.removed, other.removed)
        return NullSpace(vectors, free, residuals, self.norms, self.tol, removed)

    def __getitem__(self, chosen: Mask) -> "NullSpace":
        return self if chosen.all() else self._taken(np.flatnonzero(chosen))

    def _taken(self, some: Integers) -> "NullSpace":
        vectors = self.vectors.take(some)
        return replace(self, vectors=vectors, free=self.free[some], residuals=self.residuals[some])

    @cached_property
    def _parts(self) -> Floats:
        """|D·v|, entry by entry."""
        return np.abs(self.vectors.hi) * self.norms[self.vectors.columns]

    @cached_property
    def growths(self) -> Floats:
        """‖D·v‖"""
        return np.sqrt(self.vectors.row_sums(self._parts**2))

    @cached_property
    def shares(self) -> Floats:
        """Each entry's share of ‖D·v‖; 1 for an empty column."""
        growths = self.growths.repeat(self.vectors.lengths)
        return np.divide(self._parts, growths, out=np.ones(len(growths)), where=growths > 0)

    @cached_property
    def directions(self) -> SparseDD:
        """The vectors at length 1, rounded."""
        N = self.vectors
        lengths = np.sqrt(N.row_sums(N.hi**2)).repeat(N.lengths)
        return SparseDD(N.starts, N.columns, N.hi / lengths, NONE, N.width)

    @cached_property
    def _own_and_largest(self) -> tuple[Floats, Floats]:
        """Each vector's entry of |D·v| in its free column, and its largest."""
        return self.norms[self.free], self.vectors.over_rows(np.maximum, self._parts, 0.0)

    @property
    def free_shares(self) -> Floats:
        """The size of each vector's free column, relative to its largest.

        Where that is small, the kept columns were a poor choice, and noise runs along other null
        vectors. Removing some of it would do harm.
        """
        own, largest = self._own_and_largest
        is_set = (self.free != UNSET) & (largest > 0)
        return np.divide(own, largest, out=np.ones(len(own)), where=is_set)

    @property
    def _likely_residuals(self) -> Floats:
        return np.where(np.isnan(self.residuals), ASSUMED_SHARE * self.tol, self.residuals)

    @property
    def error(self) -> float:
        """About how far the fit moves, at most, in a step of length 1 along these vectors."""
        return 10 * max(self.removed, float(np.fmax.reduce(self.residuals, initial=0.0)))

    @property
    def roughness(self) -> float:
        """The most by which the kept columns were found to miss a free one, relative to it."""
        is_known = (self.residuals > 0) & (self.free != UNSET)
        if not is_known.any():
            return 0.0
        misses = (self.residuals * self.growths)[is_known] / self.norms[self.free[is_known]]
        return float(misses.max())

    @property
    def is_unreproduced(self) -> Mask:
        """Mark the vectors whose free column the others give only roughly, if a swap would help.

        That comes of keeping columns that are nearly dependent themselves.
        """
        if not len(self):
            return np.zeros(0, np.bool_)
        own, largest = self._own_and_largest
        is_rough = self._likely_residuals * self.growths > REPRODUCED * self.tol * own
        return np.asarray(is_rough & (largest > REPRODUCED * own) & (self.free != UNSET))

    def above(self, least_shares: Floats | float) -> "NullSpace":
        """Keep the entries with more than these shares, and those in the free columns."""
        N = self.vectors
        is_kept = self.shares > least_shares
        if is_kept.all():
            return self
        is_kept |= N.columns == self.free[N.rows]
        removed = float(self.shares.max(where=~is_kept, initial=self.removed))
        return replace(self, vectors=N.where(is_kept), removed=removed)

    def in_callers_order(self) -> "NullSpace":
        """Free the last column that each vector reproduces, as a sweep in order would drop it.

        If the columns that this keeps are too close to dependent, leave the choice as it was.
        """

        def lateness(null: NullSpace) -> Floats:
            N, free = null.vectors, null.free[null.vectors.rows]
            least = np.maximum(null._likely_residuals / (REPRODUCED * self.tol), self.tol)
            is_wanted = (N.columns > free) & (null.shares > least[N.rows])
            if (null.shares[N.columns == free] < self.tol).any():
                raise _Exploded
            return is_wanted * (N.columns + 1 - free / (N.width + 1))

        try:
            return self.exchanged(lateness)
        except _Exploded:
            return self.keeping_first()

    def keeping_first(self) -> "NullSpace":
        """Give each vector a free column, but spare the first, which may be the ones."""

        def size(null: NullSpace) -> Floats:
            N = null.vectors
            return np.asarray(null.shares * ((null.free == 0)[N.rows] & (N.columns > 0)))

        return self.with_free_columns().exchanged(size)

    def with_free_columns(self, among: Mask | None = None) -> "NullSpace":
        """Give each vector that has no free column its largest, of all or `among` some."""

        def size(null: NullSpace) -> Floats:
            sizes: Floats = null.shares * (null.free == UNSET)[null.vectors.rows]
            return sizes if among is None else sizes * among[null.vectors.columns]

        return self.exchanged(size)

    def unmixed(self) -> "NullSpace":
        """Take each vector's largest column out of the others. None has, or gets, a free column.

        A trace of one vector in another is no noise, but cleaning would cut off part of it.
        """
        apart = replace(self, residuals=np.zeros(len(self))).with_free_columns()
        return replace(self, vectors=apart.vectors)

    def exchanged(self, score: "Score") -> "NullSpace":
        """Free the column of each vector's best positive score until none is left."""
        null, rng = self, np.random.default_rng(0)
        while (scores := score(null)).any():
            best = null.vectors.over_rows(np.maximum, scores, 0.0)
            places = null._compatible(scores, best, rng)
            # Dense vectors are in each other's way, and would each cost a pass over them all.
            wanted = min(int(np.count_nonzero(best)), _BLOCK)
            if len(null) > 2 * _BLOCK and 8 * len(places) < wanted:
                null = null._exchanged_in_block(score, best)
            else:
                null = null._pivoted(places)
        return null

    def _compatible(self, scores: Floats, best: Floats, rng: np.random.Generator) -> Integers:
        """Return some of the vectors' best entries, of which none lies in another's vector."""
        N = self.vectors
        places = np.flatnonzero((scores > 0) & (scores == best[N.rows]))
        places = places[np.unique(N.rows[places], return_index=True)[1]]  # One for each vector,
        places = places[np.argsort(-scores[places], kind="stable")]
        places = places[np.unique(N.columns[places], return_index=True)[1]]  # and each column.
        # Random priorities settle which of two that conflict must wait.
        of_vectors, of_columns = np.zeros(len(self)), np.zeros(N.width)
        of_vectors[N.rows[places]] = of_columns[N.columns[places]] = 1 + rng.random(len(places))
        own, other = of_vectors[N.rows], of_columns[N.columns]
        waiting = np.minimum(own, other)[own != other]
        return np.asarray(places[~np.isin(of_vectors[N.rows[places]], waiting)])

    def _exchanged_in_block(self, score: "Score", best: Floats) -> "NullSpace":
        """Exchange among the vectors of the best scores, and then update the others at once."""
        is_chosen, least = np.zeros(len(self), np.bool_), _BLOCK_THRESHOLD * best.max()
        is_chosen[np.argsort(-best, kind="stable")[:_BLOCK]] = True
        block = self[is_chosen].exchanged(lambda part: (s := score(part)) * (s >= least))
        back = np.argsort(np.argsort(~is_chosen, kind="stable"))
        null = (block + self[~is_chosen])._taken(back)
        N = null.vectors
        is_new = np.repeat(null.free != self.free, N.lengths)
        return null._pivoted(np.flatnonzero(is_new & (N.columns == null.free[N.rows])))

    def _pivoted(self, places: Integers) -> "NullSpace":
        N, count = self.vectors, len(self)
        owners, pivots = N.rows[places], N.columns[places]
        units = N.take(owners)
        units = units.with_values(units.values / N.values[places][units.rows])
        # Every other vector loses its multiples of the units, and each owner becomes its unit.
        unit_of = np.full(N.width, UNSET)
        unit_of[pivots] = np.arange(len(places))
        is_owner = np.zeros(count, np.bool_)
        is_owner[owners] = True
        is_pivot = unit_of[N.columns] != UNSET
        hits, rest = N.where(is_pivot), N.where(~is_pivot & ~is_owner[N.rows])
        multiples = -hits.values
        multiples.parts[:, is_owner[hits.rows]] = [[1.0], [0.0]]
        hits = replace(hits, columns=unit_of[hits.columns].astype(np.uint32), width=len(places))
        N = csr.total([rest, hits.with_values(multiples) @ units])
        N = N.where((unit_of[N.columns] == UNSET) | is_owner[N.rows])

        free = self.free.copy()
        free[owners] = pivots
        inherited = hits.over_rows(np.maximum, self.residuals[owners][hits.columns], 0.0)
        null = replace(self, vectors=N, free=free, residuals=np.maximum(self.residuals, inherited))
        floors = np.clip(10 * null._likely_residuals, NOISE_SHARE, self.tol / 10)
        # A vector that took in a large multiple of another still needs its own entries in full.
        has_grown = ~is_owner & (null.growths > self.growths)
        floors[has_grown] *= self.growths[has_grown] / null.growths[has_grown]
        return null.above(np.maximum(floors, _LEAST_SHARE)[N.rows])


Score: TypeAlias = Callable[[NullSpace], Floats]  # A number for each entry.


class _Exploded(Exception):
    """A free column has become a negligible part of its vector."""
