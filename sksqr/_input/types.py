"""The types of public options and results, for the checker that reads a user's script."""

from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Solver: TypeAlias = Literal["auto", "direct", "iterative", "shifted_cholesky"]
Solution: TypeAlias = Literal["min_norm", "basic"]
OnRankDeficient: TypeAlias = Literal["drop", "warn", "raise"]
CovType: TypeAlias = Literal["classical", "HC0", "HC1", "HC2", "HC3", "cluster"]

Reals: TypeAlias = NDArray[np.floating[Any]]  # In float32 if X is, and otherwise in float64.
PerTarget: TypeAlias = float | NDArray[np.float64]  # A number if y is a vector.


class Lazy(Protocol):
    """A Dask array, which gives lazy results. Dask need not be installed."""

    def __dask_graph__(self) -> Any: ...

    @property
    def blocks(self) -> Any: ...
