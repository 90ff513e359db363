"""The few columns that the iterative solver sets aside, factored by the direct method."""

from typing import NamedTuple

import numpy as np

from .._dense.factorisation import Factorisation
from .._dense.gram import Gram
from .._kernels.dd import DD
from .._rows.local import LocalRows
from .._rows.moments import powers_of_two
from .._rows.reader import Reader
from .._runtime.jit import Integers, Mask
from .._runtime.log import SILENT
from .min_norm import null_space

_MOST_COVARIATES = 64  # Each costs a solve of its own.
_HARMLESS_AMPLIFICATION = 30.0  # Conjugate gradients cope with dense columns up to this.


class Covariates(NamedTuple):
    columns: Integers  # Within X.
    factor: Factorisation | None

    def combinations(self, exponents: Integers) -> tuple[DD, DD]:
        """Return their orthonormal combinations and their null space, for [1, X, y] so scaled."""
        if self.factor is None:
            return DD.zeros(len(exponents), 0), DD.zeros(len(exponents), 0)
        factor, gram = self.factor, self.factor.gram
        places = np.r_[: gram.ones, gram.ones + self.columns]
        both = gram.embed(factor.T[:, gram.ones :], factor.kept).beside(null_space(factor).N)
        full = DD.zeros(len(exponents), both.shape[1])
        full[places] = both.scaled(powers_of_two(exponents[places] - gram.exponents)[:, None])
        return full[:, : factor.rank], full[:, factor.rank :]


def choose_covariates(reader: Reader, alpha: float, dense: Mask, outliers: Mask) -> Covariates:
    """Set aside the outliers in scale, and the dense columns too if they are ill-conditioned.

    Either happens only if they are few, and at most a quarter of all.
    """
    most = min(_MOST_COVARIATES, len(dense) // 4)
    for marked in (dense | outliers, dense, outliers):
        if 0 < len(columns := np.flatnonzero(marked)) <= most:
            rows = LocalRows(Reader(reader.X[:, columns], None, reader.weights, reader.ones))
            factor = Factorisation(Gram(rows.moments(), rows, alpha), "min", None, SILENT)
            is_harmless = factor.amplification.max(initial=0.0) <= _HARMLESS_AMPLIFICATION
            if len(factor.dropped) or not is_harmless or outliers[columns].all():
                return Covariates(columns, factor)
    return Covariates(np.empty(0, np.int64), None)
