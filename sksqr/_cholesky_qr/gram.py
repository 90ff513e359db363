"""The Gram matrix as the direct method sees it: penalised, centred on request, backed by rows."""

import math

import numpy as np
from scipy.linalg import eigvalsh

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD, as_slice, column_dots, less_outer
from .._kernels.norms import column_squares
from .._kernels.powers import ldexp
from .._kernels.product import negligible
from .._rows import Rereadable
from .._rows.moments import Moments, exponents_of, powers_of_two
from .._runtime.jit import Floats, Integers
from .._runtime.lazy import cached_property
from .shift import Sizes, entry_sizes, unit_exponent

# The error of vᵀGv as a share of ‖D·v‖², with D the column norms. It is usually a tenth of this.
NOISE = 1e-30
# The same for rows that repeat, whose rounding errors do not average out.
WORST_NOISE = 5 * NOISE


class Gram:
    """G = Aᵀ·diag(weights)·A + alpha·I, for A = [1, X]; only X's columns are penalised.

    Everything here is in scaled units, in which column j is divided by 2**exponents[j]. `rows` is
    None when they cannot be read again. `norms` is the scale of each column's rounding, if that is
    not its own norm.
    """

    def __init__(
        self,
        moments: Moments,
        rows: Rereadable | None,
        alpha: float = 0.0,
        norms: Floats | None = None,
    ) -> None:
        self.features, self.ones = moments.features, moments.ones
        penalty = np.zeros(len(moments.exponents))
        if alpha:
            penalty[self.features] = alpha
            root_exponents = exponents_of(np.sqrt(penalty))
            moments = moments.at_least(np.where(penalty > 0, root_exponents, moments.exponents))
        self.moments, self.rows = moments, rows
        self.width = moments.gram.shape[1]
        self.exponents = moments.exponents[: self.width]
        self.penalty = ldexp(penalty[: self.width], -2 * self.exponents)
        self.G = DD(moments.gram) + DD.of(np.diag(self.penalty)) if alpha else DD(moments.gram)
        self.norms = np.sqrt(self.G.hi.diagonal()) if norms is None else norms

    def embed(self, V: DD, columns: Integers) -> DD:
        """Give combinations of some of A's columns a row for every column."""
        full = DD.zeros(self.width, V.shape[1])
        full[columns] = V
        return full

    def times(self, V: DD) -> DD:
        """Return G·V. Column v errs by NOISE·‖D·v‖, in any direction."""
        return self.G @ V

    def times_by_rows(self, V: DD) -> DD:
        """Return G·V as Aᵀ(A·V). The error is as large, but within the range of Aᵀ."""
        assert self.rows is not None
        GV = self.rows.gram_times(V, self.exponents)
        return GV + V * DD.of(self.penalty[:, None]) if self.penalty.any() else GV

    def norms_by_rows(self, V: DD) -> Floats:
        """Return ‖A·v‖ for each column v, even where it is too small for G to resolve."""
        return np.sqrt(np.abs(column_dots(V, self.times_by_rows(V))))

    def amplification(self, T: Floats, columns: Integers) -> Floats:
        """Return ‖D·t‖ for each column t of T."""
        return np.sqrt(column_squares(T, self.norms[columns] ** 2))

    def of_product(self, T: DD, columns: Integers, shortest: float) -> Floats:
        """Return the upper triangle of TᵀGT, the Gram matrix of W = A[:, columns]·T.

        No column of W may have a squared norm much below `shortest`.
        """
        G, slack = self.G.submatrix(columns, columns), shortest * negligible(len(columns))
        # Tᵀ magnifies the errors in G·T. Above its diagonal G·T is small, if T is nearly right.
        growth = self.amplification(T.hi, columns).max(initial=1.0)
        GT = G.T.times(T, upper=True, plain_below=slack / growth)  # Gᵀ is G, and packs faster.
        return T.T.times(GT, upper=True, plain_below=slack).hi

    def mend_by_rows(self, H: Floats, T: DD, columns: Integers) -> int:
        """Recompute from the rows the part of H = TᵀGT that G cannot give; count its columns."""
        noise = NOISE * self.amplification(T.hi, columns) ** 2
        hard = (noise > UNIT_ROUNDOFF * H.diagonal()).nonzero()[0]
        if self.rows is None or not len(hard):
            return 0
        GT = self.times_by_rows(self.embed(T[:, hard], columns))[columns]
        H[:, hard] = exact = (T.T @ GT).hi
        H[hard] = exact.T
        H[:] = np.triu(H)
        return len(hard)

    @cached_property
    def means(self) -> DD:
        """The coefficient of the ones in each column of A, as one row."""
        return self.G[:1] / self.G[:1, :1]

    def mean_values(self) -> Floats:
        """Return the means of X's columns, in the caller's units."""
        exponents = self.exponents[self.features] - self.exponents[0]
        return ldexp(self.means.hi[0, self.features], exponents)

    def centred(self, left: Integers, right: Integers) -> DD:
        """Return a block of G, as it would be had the means been taken from the columns."""
        block = self.G.submatrix(left, right)
        if not self.ones:
            return block
        return less_outer(block, self.G[:1, as_slice(left)], self.means[:, as_slice(right)])

    @cached_property
    def of_features(self) -> Floats:
        """The Gram matrix of X's columns, centred if A has ones, and then rounded."""
        columns = np.arange(self.features.start, self.features.stop)
        return self.centred(columns, columns).hi

    def sizes(self) -> tuple[Sizes, int]:
        """Return the sizes of X / 2**e for the shift rules, and e. They leave out the penalty."""
        moments, G, penalty = self.moments, self.of_features, self.penalty[self.features]
        exponents, is_filled = self.exponents[self.features], self.norms[self.features] > 0
        unit = unit_exponent(int(exponents[is_filled].max()) if np.count_nonzero(is_filled) else 0)
        scale = powers_of_two(is_filled * (exponents - unit))
        means = self.mean_values() if self.ones else None
        k, c = entry_sizes(moments.survey[:, self.features], moments.total_weight, means)

        def norm_squared() -> float:
            unscaled = (G - np.diag(penalty)) * np.outer(scale, scale)
            return max(0.0, float(eigvalsh(unscaled, subset_by_index=[len(G) - 1] * 2)[0]))

        squares = np.maximum(G.diagonal() - penalty, 0) * scale**2
        return Sizes(moments.total_weight, k, math.ldexp(c, -unit), squares, norm_squared), unit
