"""Upper triangular matrices with the pattern of an elimination tree."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from .._kernels import run_products, runs
from .._kernels.csr import NONE, Indices, SparseDD
from .._kernels.dd import DD
from .._kernels.lanes import zeros
from .._kernels.runs import ALIGNMENT, CHAIN_END, LENGTH, PARENT, START
from .._runtime import threads
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.log import Log
from .tree import Tree

# The multiply-adds in a piece of consecutive rows. Threads share what a piece does to the rows
# outside it, so pieces should be small, but each costs some calls from Python.
_PIECE = 2e7
_LONGEST_CALL = 3e8  # A tenth of a second in double-double, after which Python looks for Ctrl-C.
_CALLS_PER_THREAD = 4  # At least, so that a faster core can take more of them.
_TERMS_PER_UNIT = 8  # Tiles do this many terms in the time of one of `threads.thread_count`'s.


@dataclass(frozen=True)
class TreeTriangle:
    """Row j is non-zero only at j and its ancestors. Rows and columns are the tree's nodes."""

    tree: Tree
    parts: Floats  # The runs in plain doubles, or their high and their low words.

    @classmethod
    def zeros(cls, tree: Tree, n_parts: int) -> Self:
        return cls(tree, zeros(n_parts, tree.size))

    @classmethod
    def upper(cls, tree: Tree, G: SparseDD) -> Self:
        """Return the rounded upper triangle of the matrix that the tree was made from."""
        triangle = cls.zeros(tree, 1)
        pattern = tree.nodes, tree.order, tree.places, G.starts, G.columns
        runs.upper_triangle(*pattern, G.hi, triangle.parts[0])
        return triangle

    @classmethod
    def from_unpadded(cls, tree: Tree, entries: Floats) -> Self:
        triangle = cls.zeros(tree, len(entries))
        triangle.parts[:, tree.is_entry()] = entries
        return triangle

    def unpadded(self) -> Floats:
        """Return the parts with one run straight after another."""
        return self.parts.compress(self.tree.is_entry(), axis=1)

    def rounded(self) -> "TreeTriangle":
        return TreeTriangle(self.tree, self.parts[:1])

    def extended(self) -> "TreeTriangle":
        """Return a plain triangle as a double-double one."""
        return TreeTriangle(self.tree, DD.of(self.parts[0]).parts)

    def less_identity(self) -> "TreeTriangle":
        """Return a plain triangle less I. Each diagonal entry keeps its own relative accuracy."""
        diagonal = self.diagonal()
        if diagonal.min(initial=1.0) >= 0.5:
            difference = TreeTriangle(self.tree, self.parts.copy())
        else:
            difference = self.extended()
            difference.parts[1, self.tree.diagonal] = diagonal - ((diagonal - 1.0) + 1.0)
        difference.parts[0, self.tree.diagonal] = diagonal - 1.0
        return difference

    def diagonal(self) -> Floats:
        diagonal: Floats = self.parts[0].take(self.tree.diagonal)
        return diagonal

    def squares_above(self, weights: Floats) -> Floats:
        """Return Σᵢ weights[i]·A[i, j]² over the rows i < j, for each column j."""
        squares = np.empty(len(self.tree))
        runs.squares_above(self.tree.nodes, self.parts[0], weights, self.tree.stack()[0], squares)
        return squares

    def column_squares(self, weights: Floats) -> Floats:
        """Return Σᵢ weights[i]·A[i, j]² for each column j."""
        return self.squares_above(weights) + weights * self.diagonal() ** 2

    def largest_column(self) -> float:
        """Return the greatest 2-norm of a column."""
        return float(self.column_squares(np.ones(len(self.tree))).max(initial=0.0) ** 0.5)

    def row_squares(self) -> Floats:
        squares: Floats = np.add.reduceat(self.parts[0] ** 2, self.tree.nodes[:-1, START])
        return squares

    def cholesky(self, shifts: Floats, log: Log) -> "TreeTriangle | None":
        """Factor the symmetric matrix with this upper triangle, plus diag(shifts).

        It works in plain doubles, and returns None on breakdown.
        """
        R = self.zeros(self.tree, 1)
        is_definite = R._push(R, R, False, log, "a Cholesky factor", self.parts[:1], shifts)
        return R if is_definite else None

    def transposed_times(self, B: "TreeTriangle", exact: bool, log: Log) -> "TreeTriangle":
        """Return the upper triangle of selfᵀ·B.

        Unless `exact`, B's diagonal alone is sure to be multiplied in double-double.
        """
        C = self.zeros(self.tree, 2)
        C._push(self, B, exact, log, "a Gram matrix", B.parts, NONE)
        return C

    def _push(
        self,
        A: "TreeTriangle",
        B: "TreeTriangle",
        exact: bool,
        log: Log,
        name: str,
        G: Floats,
        shifts: Floats,
    ) -> bool:
        """Run `run_products.push` into this triangle, a piece at a time from the leaves up."""
        tree, count = self.tree, self._thread_count()

        def push(rows: range, targets: range) -> bool:
            ranges = rows.start, rows.stop, targets.start, targets.stop
            return run_products.push(
                tree.nodes, A.parts, B.parts, *ranges, exact, G, shifts, self.parts
            )

        for rows in _reported(_pieces(tree), tree, log, name):
            shares = _shares_of_path(tree, rows, _calls(tree, rows, count))
            # A piece is finished by one thread, and then all add it to its ancestors outside.
            if not push(rows, rows if shares else range(rows.start, len(tree))):
                return False
            threads.run(partial(push, rows), shares, count)
        return True

    def inverse(self, log: Log) -> "TreeTriangle":
        """Return the inverse, in this triangle's precision."""
        inverse = self.zeros(self.tree, len(self.parts))
        inverse._pull(self, inverse, len(self.parts) == 2, log, "an inverse")
        return inverse

    def multiply_by_one_plus(self, E: "TreeTriangle", exact: bool, log: Log) -> None:
        """Replace this triangle T by T + T·E. Unless `exact`, T·E is summed in plain doubles."""
        self._pull(self, E, exact, log, "a product")

    def _pull(self, A: "TreeTriangle", B: "TreeTriangle", exact: bool, log: Log, name: str) -> None:
        """Run `run_products.pull` into this triangle, a piece at a time from the roots down."""
        tree, count, inverts = self.tree, self._thread_count(), B is self

        def pull(sources: range, rows: range) -> None:
            ranges = rows.start, rows.stop, sources.start, sources.stop
            run_products.pull(tree.nodes, A.parts, B.parts, *ranges, exact, inverts, self.parts)

        for rows in _reported(_pieces(tree)[::-1], tree, log, name):
            shares = _split(rows, tree.work, _calls(tree, rows, count), ALIGNMENT)
            # An inverse's rows depend on each other, so threads share only the ancestors outside.
            lowest = rows.stop if inverts and len(shares) > 1 else rows.start
            threads.run(partial(pull, range(lowest, len(tree))), shares, count)
            if lowest > rows.start:
                pull(rows, rows)

    def after(self, G: SparseDD, log: Log) -> "TreeTriangle":
        """Return the upper triangle of G·self, for the matrix that the tree was made from."""
        tree, GT = self.tree, self.zeros(self.tree, 2)
        work = np.concatenate([[0.0], np.cumsum(G.lengths[tree.order] * tree.lengths, dtype=float)])

        def multiply(rows: range) -> None:
            operands = tree.nodes, tree.order, tree.places, *G.arrays, self.parts
            runs.symmetric_times(*operands, rows.start, rows.stop, self.tree.stack(), GT.parts)
            log.progress(f"did {work[rows.stop] / max(work[-1], 1):.0%} of a product with XᵀX")

        count = threads.thread_count(work[-1])
        n_calls = max(_CALLS_PER_THREAD * count if count > 1 else 1, int(work[-1] / _PIECE))
        threads.run(multiply, _split(range(len(tree)), work, n_calls, 1), count)
        return GT

    def at_depths(self, depths: range) -> DD:
        """Return the dense matrix whose column for depth d is the sum of the columns of that depth.

        Those columns are non-zero in separate subtrees.
        """
        is_reached, places = self._places_at(depths)
        V = DD.zeros(len(self.tree), len(depths))
        V.parts[:, is_reached] = self.parts[:, places]
        return V

    def set_depths(self, depths: range, V: DD) -> None:
        """Write what `at_depths` reads."""
        is_reached, places = self._places_at(depths)
        self.parts[:, places] = V.parts[:, is_reached]

    def _places_at(self, depths: range) -> tuple[Mask, Integers]:
        is_reached = self.tree.lengths[:, None] > np.array(depths)
        return is_reached, (self.tree.nodes[:-1, START, None] + np.array(depths))[is_reached]

    def times(self, B: DD, *, transposed: bool = False) -> DD:
        """Return the product of a double-double triangle, or its transpose, with a dense matrix."""
        columns = np.array(B.parts.transpose(2, 0, 1), order="C")

        def multiply(x: Floats) -> None:
            runs.times_vector(self.tree.nodes, self.parts, transposed, self.tree.stack(), x)

        threads.run(multiply, list(columns), threads.thread_count(self.tree.size * len(columns)))
        return DD(columns.transpose(1, 2, 0))

    def as_factor_of(self, G: SparseDD) -> tuple[Integers, Indices, Floats]:
        """Return as CSR arrays this Cholesky factor of G, without its structural zeros."""
        tree, pattern = self.tree, self.upper(self.tree, G).parts[0]
        starts, room = np.zeros(len(tree) + 1, np.int64), int(tree.lengths.sum())
        columns, values = np.empty(room, np.uint32), np.empty(room)
        runs.list_factor(tree.nodes, self.parts[0], pattern, starts, columns, values)
        used = slice(starts[-1])
        return starts, columns[used].copy(), values[used].copy()

    def _thread_count(self) -> int:
        return threads.thread_count(self.tree.work[-1] / _TERMS_PER_UNIT)


def _split(rows: range, work: Floats, count: int, multiple: int) -> list[range]:
    """Cut rows into at most `count` ranges of about equal work. `work` is a running total."""
    if count <= 1:
        return [rows]
    levels = np.linspace(work[rows.start], work[rows.stop], count + 1)[1:-1]
    cuts = rows.start + (work.searchsorted(levels) - rows.start) // multiple * multiple
    bounds = sorted({rows.start, rows.stop, *cuts.clip(rows.start, rows.stop).tolist()})
    return list(itertools.starmap(range, itertools.pairwise(bounds)))


def _pieces(tree: Tree) -> list[range]:
    return _split(range(len(tree)), tree.work, int(tree.work[-1] / _PIECE), run_products.GROUP)


def _calls(tree: Tree, rows: range, n_threads: int) -> int:
    """Return the number of calls to share a piece among."""
    work = tree.work[rows.stop] - tree.work[rows.start]
    return n_threads * (int(work / n_threads / _LONGEST_CALL) + 1)


def _shares_of_path(tree: Tree, rows: range, count: int) -> list[range]:
    """Cut the ancestors that a piece has outside itself into ranges of nodes, of equal work."""
    if count == 1:
        return []
    cuts, k = [rows.stop], int(tree.nodes[rows.stop - 1, PARENT])
    length = tree.nodes[k, LENGTH]
    for share in range(count - 1, 0, -1):
        # The work down to a depth grows as its square.
        wanted = int(length * (share / count) ** 0.5) // ALIGNMENT * ALIGNMENT
        while tree.nodes[k, LENGTH] > wanted:
            k = int(min(tree.nodes[k, CHAIN_END] - 1, k + tree.nodes[k, LENGTH] - wanted - 1))
            k = int(tree.nodes[k, PARENT])
        cuts.append(k)
    return list(itertools.starmap(range, itertools.pairwise([*cuts, len(tree)])))


def _reported(pieces: list[range], tree: Tree, log: Log, name: str) -> Iterator[range]:
    done = 0.0
    for rows in pieces:
        yield rows
        done += tree.work[rows.stop] - tree.work[rows.start]
        log.progress(f"did {done / max(tree.work[-1], 1):.0%} of {name}")
