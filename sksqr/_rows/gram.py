"""The Gram matrix as the solvers see it: scaled and penalised, whether dense or sparse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.norms import column_squares
from .._kernels.powers import ldexp, powers_of_two
from .._runtime.jit import Floats, Integers
from .._runtime.lazy import cached_property
from .moments import Moments, Statistics, exponents_of
from .sparse_moments import SparseMoments

Layout = TypeVar("Layout", DD, SparseDD)
AnyMoments: TypeAlias = Moments | SparseMoments
LinearMap: TypeAlias = Callable[[DD], DD]  # It acts on each column of its argument.

# The error of vᵀGv as a share of ‖D·v‖², with D the column norms. It is usually a tenth of this.
NOISE = 1e-30
# The same for rows that repeat, whose rounding errors do not average out.
WORST_NOISE = 5 * NOISE

# Ratios below this are lost in the Gram matrix's own noise.
LEAST_TOL = 5e-15


class Targets(NamedTuple):
    """What the normal equations need of y, with a column for each target."""

    cross: DD  # Aᵀ·diag(weights)·y
    squares: DD  # The diagonal of yᵀ·diag(weights)·y.
    exponents: Integers  # Target j is divided by 2**exponents[j].

    @classmethod
    def none(cls, width: int) -> "Targets":
        return cls(DD.zeros(width, 0), DD.zeros(0), np.empty(0, np.int64))


@dataclass(frozen=True)
class Gram(Generic[Layout]):
    """G + UᵀU = Aᵀ·diag(weights)·A + diag(penalty), for A = [1, X] or X alone.

    All is in scaled units, in which column j of A is divided by 2**exponents[j] to give it a norm
    of about 1. A row of k entries fills a k×k block of G, so a sparse G may leave out long rows,
    which are then the rows of U.
    """

    G: Layout
    U: SparseDD
    norms: Floats  # D, the scale of each column's rounding. For a column of A it is its norm.
    penalty: Floats
    exponents: Integers
    ones: int  # 1 if the first column is the intercept's, else 0.
    n_rows: int
    tol: float  # A combination v of the columns counts as zero if ‖A·v‖ ≤ tol·‖D·v‖.
    targets: Targets
    sketch: DD | None = None  # (S·A)ᵀ, if a stream kept one. See `_rows.sketch`.

    @classmethod
    def of_matrix(cls, G: Layout, norms: Floats, n_rows: int, tol: float) -> "Gram[Layout]":
        """Return that of derived columns, as of a Schur complement, in the units they have."""
        n = len(norms)
        U, penalty, exponents = SparseDD.empty(0, n), np.zeros(n), np.zeros(n, np.int64)
        return cls(G, U, norms, penalty, exponents, 0, n_rows, tol, Targets.none(n))

    @property
    def width(self) -> int:
        return len(self.norms)

    @property
    def features(self) -> slice:
        """X's columns within A."""
        return slice(self.ones, self.width)

    @cached_property
    def means(self) -> DD:
        """The coefficient of the ones in each column of A, as one row. G must be dense."""
        assert isinstance(self.G, DD)
        return self.G[:1] / self.G[:1, :1]

    def times(self, V: DD) -> DD:
        """Return (G + UᵀU)·V. Column v errs by NOISE·‖D·v‖, in any direction."""
        GV = self.G.times(V)
        return GV + self.U.transposed_times(self.U.times(V)) if self.U.height else GV

    def diagonal(self) -> DD:
        """Return that of G + UᵀU."""
        if isinstance(self.G, DD):
            return DD(self.G.parts.diagonal(0, 1, 2))
        return self.G.diagonal() + self.U.column_squares

    def growths(self, V: Floats) -> Floats:
        """Return ‖D·v‖ for each column v."""
        return np.sqrt(column_squares(V, self.norms**2))


def dense_gram(moments: Moments, alpha: float = 0.0, tol: float | None = None) -> Gram[DD]:
    """Return the Gram matrix with `alpha` on the diagonal of X's columns."""
    n, G = moments.n_design, DD(moments.gram)
    if alpha:
        diagonal = np.concatenate([G.hi.diagonal(), moments.squares[0]])
        moments = moments.at_least(_with_room_for(alpha, moments.exponents, diagonal, moments, 0))
        G = DD(moments.gram) + DD.of(np.diag(_penalty(alpha, moments.exponents, moments)))
    return Gram(
        G=G,
        U=SparseDD.empty(0, n),
        norms=np.sqrt(G.hi.diagonal()),
        penalty=_penalty(alpha, moments.exponents, moments),
        targets=Targets(DD(moments.cross), DD(moments.squares), moments.exponents[n:]),
        **_shared_fields(moments, moments.exponents, tol),
    )


def sparse_gram(
    moments: AnyMoments, alpha: float = 0.0, tol: float | None = None
) -> Gram[SparseDD]:
    """Return the Gram matrix as a sparse one, whose rows start with the diagonal."""
    moments = SparseMoments.of(moments)
    n, squares = moments.n_design, moments.squares()
    exponents = moments.normalising_exponents(squares.hi)
    if alpha:  # Elimination needs norms below 1, and one more power of two ensures that.
        exponents = _with_room_for(alpha, exponents, squares.hi, moments, 1)
    penalty = _penalty(alpha, exponents, moments)
    scale = powers_of_two(np.where(squares.hi > 0, moments.exponents - exponents, 0))
    squares = squares.scaled(scale).scaled(scale)
    G, cross = moments.upper.mirrored(scale, penalty)
    U = SparseDD.empty(0, n)
    if moments.long_rows.height:
        U, Y = moments.long_rows.split(scale, n)
        cross += U.transposed_times(Y)
    return Gram(
        G=G,
        U=U,
        norms=np.sqrt(squares.hi[:n] + penalty),
        penalty=penalty,
        targets=Targets(cross, squares[n:], exponents[n:]),
        **_shared_fields(moments, exponents, tol),
    )


def _with_room_for(
    alpha: float, exponents: Integers, squares: Floats, statistics: Statistics, spare: int
) -> Integers:
    """Raise the exponents of X's columns until the scaled penalty is below 1 too.

    Stored factors are in the units that this gives, so its values must not change.
    """
    least, features = exponents_of(np.sqrt(alpha)), statistics.features
    own = np.where(squares[features] > 0, exponents[features], least)
    raised = exponents.copy()
    raised[features] = np.maximum(own, least) + spare
    return raised


def _penalty(alpha: float, exponents: Integers, statistics: Statistics) -> Floats:
    penalty = np.zeros(statistics.n_design)
    if alpha:
        penalty[statistics.features] = ldexp(alpha, -2 * exponents[statistics.features])
    return penalty


def _scaled_sketch(statistics: Statistics, exponents: Integers) -> DD | None:
    """Return a stream's sketch in scaled units, grown to stand for the rows that it left out."""
    if statistics.sketch is None:
        return None
    growth = max(statistics.n_rows / statistics.n_sketched, 1.0) ** 0.5
    scaled = DD(ldexp(statistics.sketch.T.dense().parts, -exponents[: statistics.n_design, None]))
    return scaled * DD.of(np.array([[growth]]))


def _shared_fields(
    statistics: Statistics, exponents: Integers, tol: float | None
) -> dict[str, Any]:
    if tol is None:
        tol = statistics.default_tol
    return {
        "exponents": exponents[: statistics.n_design],
        "sketch": _scaled_sketch(statistics, exponents),
        "ones": statistics.ones,
        "n_rows": statistics.n_rows,
        "tol": max(float(tol), LEAST_TOL),
    }
