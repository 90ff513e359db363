"""The finished factor L, and what is read from it."""

from dataclasses import dataclass

import numpy as np

from .._kernels.csr import BYTES_PER_ENTRY, Indices, SparseDD, filled, stack
from .._kernels.dd import DD
from .._kernels.lanes import WIDTH, aligned, zeros
from .._runtime import memory, threads
from .._runtime.jit import (
    Floats,
    In1,
    InIndex,
    InInts2,
    Integers,
    Mask,
    Out1,
    OutIndex,
    kernel,
)
from .._runtime.log import Log
from . import substitution
from .elimination import GROWTH, INVERSE, KEPT, RESIDUAL, eliminate, entry
from .structure import FIRST, HEIGHT, ROWS, STRIP, VALUES, Structure

_COLUMNS_PER_THREAD = 32  # With fewer combinations, its own work space would cost too much.
_NULL_SPACE = "The null space of X"


@dataclass(frozen=True)
class SparseCholesky:
    """L·Lᵀ = G over the kept columns. Its methods take and give columns in the caller's numbering.

    Columns past the structure's cut have rows in L, and pass through its solves as if Lⱼⱼ were 1.
    """

    structure: Structure
    values: Floats
    pivots: Floats
    verdicts: Indices  # In the order of elimination.

    @classmethod
    def of(
        cls,
        G: SparseDD,
        norms: Floats,
        structure: Structure,
        verdicts: Indices,
        limits: tuple[float, float],
        log: Log,
    ) -> "SparseCholesky":
        return cls(structure, *eliminate(G, norms, structure, verdicts, limits, log))

    def amplifications(self) -> Floats:
        """Estimate how far each column is from being independent, in the order of elimination.

        This is ‖D·v‖ / ‖X·v‖, where v is the column's combination (see `combinations`) and D holds
        the columns' norms. It is about 1 for an orthogonal column, and 0 for one that was skipped.
        """
        return self.pivots[:, GROWTH] * self.pivots[:, INVERSE]

    def having(self, verdict: int) -> Integers:
        """Return the columns that the rank test marked KEPT, or DROPPED, or DEFERRED.

        A dropped column depends on the kept ones before it, and a deferred one is too close to
        call. The result holds the caller's column numbers, in the order of elimination.
        """
        return np.asarray(self.structure.order[self.verdicts == verdict], np.int64)

    @property
    def is_kept(self) -> Mask:
        is_kept: Mask = self.verdicts.take(self.structure.places) == KEPT
        return is_kept

    def residuals(self, columns: Integers) -> Floats:
        """Return ‖X·v‖ for the `combinations` of these columns, as far as G resolves it."""
        return self.pivots[:, RESIDUAL].take(self.structure.places[columns])

    def solve(self, B: DD, *, forward: bool = True, backward: bool = True) -> DD:
        """Return L⁻ᵀ·L⁻¹·B, or one of the two steps. Skipped columns get zeros."""
        order, supernodes, rows = (
            self.structure.order,
            self.structure.supernodes,
            self.structure.rows,
        )
        out, arrays = np.empty(B.parts.shape), (supernodes, rows, self.values, self.pivots)

        def solve_four(first: int) -> None:
            x = aligned(len(order) + 1, 2, WIDTH)
            x[-1] = 0.0  # The padding of the supernodes points here.
            work = x, substitution.work_space()
            substitution.solve(*arrays, order, B.parts, first, forward, backward, *work, out)

        count = threads.thread_count(len(self.values) * B.shape[1] / 4)
        threads.run(solve_four, range(0, B.shape[1], WIDTH), count)
        return DD(out)

    def combinations(self, columns: Integers) -> SparseDD:
        """Express each of some dropped or deferred columns by the kept columns before it.

        The row for column j is the vector v with vⱼ = 1 that makes ‖X·v‖ least, among those whose
        other non-zeros are at kept columns eliminated before j. For a dropped column it is a null
        vector of X. It lies within j's subtree, so this is quickest in the order of elimination.
        """
        order, places, supernodes, supernode_of, rows, *_ = self.structure
        arrays, n = (supernodes, rows, self.values, self.pivots), len(order)

        def of_some(wanted: Integers) -> SparseDD:
            given = *arrays, order, supernode_of, wanted
            work = zeros(n + 1, 2, WIDTH), substitution.work_space()

            def write(first: int, starts: Indices, columns: Indices, hi: Floats, lo: Floats) -> int:
                return substitution.combinations(*given, first, *work, starts, columns, hi, lo)

            return SparseDD.written(write, len(wanted), n, 2 * WIDTH * n, _NULL_SPACE)

        wanted = places[columns].astype(np.int64)
        count = threads.thread_count(len(self.values) / 2 * (len(wanted) // _COLUMNS_PER_THREAD))
        shares = [
            wanted[len(wanted) * i // count : len(wanted) * (i + 1) // count] for i in range(count)
        ]
        pieces = threads.run(of_some, shares, count)
        return stack(pieces, n, _NULL_SPACE)

    def columns(self, first: int = 0, some: slice = slice(None)) -> SparseDD:
        """Return L's columns, from row `first` down, as the rows of a sparse matrix.

        That is Lᵀ[:, first:] without its zeros, with both axes in the order of elimination. Only
        the columns of `some` supernodes are listed.
        """
        start, stop, _ = some.indices(len(self.structure.work))
        supernodes, rows = self.structure.supernodes[start : stop + 1], self.structure.rows
        room = int((supernodes[1:, FIRST] - supernodes[:-1, FIRST]) @ supernodes[:-1, HEIGHT])
        memory.require(
            2.0 * BYTES_PER_ENTRY * room,  # Its callers go on to convert it.
            f"The factor has {room:.1e} entries, so a copy of it as a sparse matrix",
            "Reduce the columns.",
        )
        count = supernodes[-1, FIRST] - supernodes[0, FIRST]
        starts, columns = np.zeros(count + 1, np.uint32), np.empty(room, np.uint32)
        hi, lo = np.empty(room), np.empty(room)
        _list(supernodes, rows, self.values, first, starts, columns, hi, lo)
        return filled(starts, columns, hi, lo, len(self.verdicts) - first)


@kernel
def _list(
    supernodes: InInts2,
    rows: InIndex,
    L: In1,
    first: int,
    starts: OutIndex,
    columns: OutIndex,
    hi: Out1,
    lo: Out1,
) -> None:
    used = 0
    for s in range(len(supernodes) - 1):
        width = supernodes[s + 1, FIRST] - supernodes[s, FIRST]
        for c in range(width):
            for r in range(c, supernodes[s, HEIGHT]):
                at = entry(supernodes[s, VALUES], STRIP * width, r) + STRIP * c
                row = rows[supernodes[s, ROWS] + r] - first
                if L[at] != 0.0 and row >= 0:
                    columns[used], hi[used], lo[used] = row, L[at], L[at + WIDTH]
                    used += 1
            starts[supernodes[s, FIRST] - supernodes[0, FIRST] + c + 1] = used
