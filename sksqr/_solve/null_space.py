"""The null space of A = [1, X] as sparse vectors, and changes of that basis."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import spsolve_triangular

from .._cholesky_qr.rank import REPRODUCED
from .._kernels import csr, null_vectors
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.csr import NONE, SparseDD
from .._kernels.dd import DD, column_dots
from .._kernels.echelon import NEAR_LARGEST, Echelon, PivotRule, eliminated
from .._rows.gram import NOISE, Gram
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._runtime.log import SILENT, Log
from .._sparse.elimination import probes
from .columns import NO_COLUMNS, batches, column_norms

# Where a residual could not be measured, take it for this share of tol: a quarter of a double's
# rounding.
_ASSUMED_SHARE = 1 / 300
INVISIBLE = UNIT_ROUNDOFF / 1000  # No solution showed a residual this small in a null vector.
OVERRIDING = 2.0**12  # A bias of this many powers of two outweighs any ratio of two doubles.


@dataclass(frozen=True)
class NullSpace:
    """Rows v with A·v ≈ 0. Each is 1 in its free column, where the others are 0."""

    vectors: SparseDD
    free: Integers
    residuals: Floats  # ‖A·v‖ / ‖D·v‖, or NaN if it was not measured.
    norms: Floats  # D, the norms of A's columns.
    tol: float  # The vectors are null to within this. See `Gram.tol`.

    @classmethod
    def of(cls, vectors: SparseDD, free: Integers, gram: Gram[Any]) -> "NullSpace":
        return cls(vectors, free, np.full(len(free), np.nan), gram.norms, gram.tol)

    @classmethod
    def empty(cls, gram: Gram[Any]) -> "NullSpace":
        return cls(SparseDD.empty(0, gram.width), NO_COLUMNS, NONE, gram.norms, gram.tol)

    @classmethod
    def spanned_by(cls, vectors: SparseDD, among: Integers, gram: Gram[Any]) -> "NullSpace":
        """Take any independent null vectors, and choose their free columns `among` these."""
        # Until they are measured they count as exact, so that none loses a small entry.
        given = cls(
            vectors, among[: vectors.height], np.zeros(vectors.height), gram.norms, gram.tol
        )
        found = given.rebased(PivotRule(given.by_size(among)))
        return cls.of(found.vectors, found.free, gram)

    def __len__(self) -> int:
        return len(self.free)

    def __add__(self, other: "NullSpace") -> "NullSpace":
        return replace(
            self,
            vectors=csr.stack([self.vectors, other.vectors], len(self.norms)),
            free=np.append(self.free, other.free),
            residuals=np.append(self.residuals, other.residuals),
        )

    def joined(self, later: "NullSpace") -> "NullSpace":
        """Add later vectors, which are 0 in the free columns of the earlier ones.

        After long rows, an earlier vector can have an entry in a later one's free column. Putting
        the later ones first removes it: see `test_the_core_may_drop_a_column_that_long_rows_see`.
        """
        is_freed = np.zeros(len(self.norms), np.bool_)
        is_freed[later.free] = True
        if not is_freed[self.vectors.columns].any():
            return self + later
        both = replace(later + self, tol=self.tol)
        return both.rebased(PivotRule(both.by_size(both.free), loyalty=np.inf))

    def __getitem__(self, chosen: Mask) -> "NullSpace":
        some = chosen.nonzero()[0]
        return self if len(some) == len(chosen) else self.take(some)

    def take(self, some: Integers) -> "NullSpace":
        taken = self.vectors.take(some), self.free[some], self.residuals[some]
        return NullSpace(*taken, self.norms, self.tol)

    def with_residuals(self, residuals: Floats) -> "NullSpace":
        return NullSpace(self.vectors, self.free, residuals, self.norms, self.tol)

    @cached_property
    def _sizes(self) -> tuple[Floats, Floats]:
        N = self.vectors
        sizes = np.empty(len(self.free)), np.empty(len(N.hi))
        null_vectors.measure(N.starts, N.columns, N.hi, self.norms, *sizes)
        return sizes

    @property
    def growths(self) -> Floats:
        """‖D·v‖"""
        return self._sizes[0]

    @property
    def shares(self) -> Floats:
        """Each entry's share of ‖D·v‖; 1 for an empty column."""
        return self._sizes[1]

    @cached_property
    def directions(self) -> SparseDD:
        """The vectors at length 1, rounded."""
        N = self.vectors
        lengths = np.sqrt(N.row_sums(N.hi**2)).repeat(N.lengths)
        return SparseDD(N.starts, N.columns, N.hi / lengths, NONE, N.width)

    def sizes_by(self, norms: Floats) -> Floats:
        """Return ‖D·v‖ for another D."""
        N = self.vectors
        return np.sqrt(N.row_sums(np.square(N.hi * norms[N.columns])))

    def in_batches(self) -> Iterator[DD]:
        """Yield the vectors as the columns of dense matrices."""
        for some in batches(len(self), len(self.norms)):
            yield self.vectors.take(np.arange(len(self))[some]).dense().T

    def misses_by(self, gram: Gram[Any]) -> Floats:
        """Measure ‖A·v‖ on G, which resolves 1e-15 of ‖D·v‖."""
        squares = [column_dots(V, gram.times(V)) for V in self.in_batches()]
        return np.asarray(np.sqrt(np.abs(np.concatenate([NONE, *squares]))))

    @property
    def ratios(self) -> Floats:
        """The residuals, as measured or else as assumed."""
        return np.where(np.isnan(self.residuals), _ASSUMED_SHARE * self.tol, self.residuals)

    @property
    def _misses(self) -> Floats:
        """‖A·v‖"""
        return np.maximum(self.ratios, NOISE) * self.growths

    @property
    def uses_first(self) -> Mask:
        """Mark the vectors with an entry in the first column, which may be the ones."""
        return self.vectors.row_sums(1.0 * (self.vectors.columns == 0)) > 0

    @property
    def is_residue(self) -> Mask:
        """Mark the columns that count as empty although they are not. See `doubtful.residues`."""
        return np.asarray((self.vectors.lengths == 1) & (self.norms[self.free] > 0))

    @property
    def roughness(self) -> float:
        """The most by which the kept columns were found to miss a free one, relative to it."""
        if not np.count_nonzero(is_known := (self.residuals > 0) & (self.norms[self.free] > 0)):
            return 0.0
        return float((self._misses[is_known] / self.norms[self.free[is_known]]).max())

    @property
    def is_unreproduced(self) -> Mask:
        """Mark the vectors whose free column the others give only roughly, if a swap would help.

        That comes of keeping columns that are nearly dependent themselves.
        """
        own = self.norms[self.free]
        is_rough: Mask = self._misses > REPRODUCED * self.tol * own
        if is_rough.any():
            largest = self.vectors.over_rows(np.maximum, self.shares, 0.0) * self.growths
            is_rough &= largest > NEAR_LARGEST * own
        return is_rough

    def above(self, least_shares: Floats | float) -> "NullSpace":
        """Keep the entries with more than these shares, and those in the free columns."""
        N = self.vectors
        if (is_kept := self.shares > least_shares).all():
            return self
        N = N.where(is_kept | (N.columns == self.free.repeat(N.lengths)))
        return NullSpace(N, self.free, self.residuals, self.norms, self.tol)

    def random_sum(self) -> Floats:
        """Return a sum of the vectors, in which each has a random ‖D·v‖ near 1."""
        randoms = probes(len(self))[:, :1]
        multiples = (randoms + np.sign(randoms)) / self.growths[:, None]
        return self.vectors.T.times(DD.of(multiples)).hi[:, 0]

    def cleared(self, V: DD) -> DD:
        """Subtract from each column of V the null vector that leaves zeros in the free columns."""
        if V.hi[self.free].any():
            V = V - self.vectors.T.times(V[self.free])
            V.parts[:, self.free] = 0.0
        return V

    def by_size(self, among: Integers | slice) -> Floats:
        """Return the biases with which the pivot is the largest entry of D·v `among` these."""
        biases = np.full(len(self.norms), -np.inf)
        biases[among] = np.log2(np.maximum(self.norms[among], np.finfo(float).tiny))
        return biases

    def rebased(self, rule: PivotRule, log: Log = SILENT) -> "NullSpace":
        """Return the basis whose free columns the rule picks, by Gauss–Jordan elimination.

        The vectors pick in their order. Eliminating once more, from the last one up and with the
        same pivots, is the back substitution.
        """
        forward = self._eliminated(rule, log)
        same_pivots = PivotRule(self.by_size(forward.pivots), loyalty=np.inf)
        upwards = np.arange(len(self))[::-1]
        reduced = eliminated(forward.take(upwards), self.norms, self.tol, same_pivots, log)
        N, free, errors = reduced.take(upwards)
        null = replace(self, vectors=N, free=free)
        residuals = column_norms(errors.T) / np.maximum(null.growths, np.finfo(float).tiny)
        is_measured = not np.isnan(self.residuals).any()
        return null.with_residuals(residuals if is_measured else np.full(len(self), np.nan))

    def freeing(self, columns: Integers, log: Log = SILENT) -> "NullSpace":
        """Return the basis with these free columns."""
        if np.array_equal(np.sort(self.free), np.sort(columns)):
            return self
        return self._shortest_first().rebased(PivotRule(self.by_size(columns), OVERRIDING), log)

    def last_columns(self, log: Log = SILENT) -> Integers:
        """Return the columns that a sweep in the caller's order drops.

        They are the pivots of an echelon form in which each vector picks the last column that it
        reproduces. If the other columns are dependent to within tol, that order gives way.
        """
        if not len(self):
            return self.free
        lateness = OVERRIDING * np.arange(len(self.norms), dtype=np.float64)
        lateness[0] = -np.inf
        rule = PivotRule(lateness, 0.0, self.tol, 1 / (REPRODUCED * self.tol))
        U, free, _ = self._shortest_first()._eliminated(rule, log)
        # Back substitution would fill in. On a few random sums of the columns it gives ‖D·v‖.
        rounded, randoms = U.rounded(), probes(U.width) / 2
        sums = rounded @ (self.norms[:, None] * randoms)
        with np.errstate(over="ignore", invalid="ignore"):
            growths = column_norms(spsolve_triangular(rounded[:, free], sums, lower=False).T)
        return free if (self.tol * growths <= self.norms[free]).all() else self.any_but_the_first()

    def any_but_the_first(self) -> Integers:
        """Return the free columns, with another in place of the first, which may be the ones."""
        rule = PivotRule(self.by_size(slice(1, None)), loyalty=np.inf)
        return self.take(np.argsort(self.free == 0))._eliminated(rule, SILENT).pivots

    def _shortest_first(self) -> "NullSpace":
        """Order the vectors for little fill."""
        return self.take(np.argsort(self.vectors.lengths, kind="stable"))

    def _eliminated(self, rule: PivotRule, log: Log) -> Echelon:
        """The vectors' residuals point in unknown directions, so random ones stand in for them."""
        directions = probes(len(self))
        errors = directions * (self._misses / column_norms(directions.T))[:, None]
        return eliminated(Echelon(self.vectors, self.free, errors), self.norms, self.tol, rule, log)
