"""Q = A·T and R for a factor that is all T, in the caller's units."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from .._cholesky_qr.dense import centred
from .._kernels.dd import DD, as_slice
from .._kernels.inversion import invert_upper
from .._kernels.powers import ldexp, unscaled
from .._kernels.product import Strips, product
from .._rows.local import LocalRows
from .._rows.moments import exponents_of
from .._rows.reader import Matrix, Reader
from .._rows.routes import Multiplier
from .._runtime.jit import Floats
from .._runtime.lazy import cached_property
from .._runtime.log import Log
from .._solve.explicit import PLAIN_AMPLIFICATION
from .._solve.factor import Factor


class DenseBasis:
    """Q's columns have the norm `scale`. If A has ones, Q and R are those of X less its means."""

    is_sparse: ClassVar[bool] = False

    def __init__(self, factor: Factor, scale: float = 1.0) -> None:
        self.factor, self.gram, self.scale = factor, factor.gram, scale
        self.order = np.flatnonzero(factor.kept[self.gram.ones :])

    @cached_property
    def _T(self) -> DD:
        T = self.factor.T[:, self.gram.ones :]
        return T if self.scale == 1 else T * DD.of(np.array([[self.scale]]))

    @cached_property
    def _multiplier(self) -> Multiplier:
        is_compensated = self.gram.growths(self._T.hi) > PLAIN_AMPLIFICATION * self.scale
        return Multiplier(self._T, is_compensated)

    def rows_of_Q(self, X: Matrix, dtype: type, log: Log) -> tuple[NDArray[Any], float]:
        """Return Q for some rows of X, and a bound on the squared norm of any row of it."""
        rows, bounds = LocalRows(Reader(X, ones=self.gram.ones), log), [0.0]
        Q = rows.times(self._multiplier, self.gram.exponents, dtype, bounds)
        return Q, max(bounds)

    def R(self) -> Floats:
        gram, support = self.gram, self.factor.kept[self.gram.ones :]
        kept, dropped = gram.ones + np.flatnonzero(support), gram.ones + np.flatnonzero(~support)
        T = Strips(self._T.submatrix(kept, np.arange(len(kept))).parts)
        R = np.empty((len(kept), len(support)))
        R[:, as_slice(kept - gram.ones)] = invert_upper(T)
        if len(dropped):
            QtX = product(T, Strips(centred(gram, kept, dropped).parts))[0]
            R[:, ~support] = QtX / self.scale / self.scale
        return unscaled(R, gram.exponents[gram.features], "R")

    def coefficients_on_X(self, on_Q: Floats) -> Floats:
        """Turn each row of coefficients on Q's columns into one on X's."""
        features, size = self.gram.features, exponents_of(np.abs(on_Q).max(initial=0.0))
        scaled = DD.of(ldexp(on_Q, -size)) @ self._T[features].T
        return unscaled(scaled.hi, size - self.gram.exponents[features], "A coefficient")
