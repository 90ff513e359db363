"""What a caller asks of the solver."""

from dataclasses import dataclass

from .._cholesky_qr.shift import Rule
from .._runtime.log import SILENT, Log


@dataclass(frozen=True, kw_only=True)
class Options:
    alpha: float = 0.0  # The ridge penalty.
    tol: float | None = None  # The rank tolerance, or None for the default of X's precision.
    shift: Rule = "min"
    min_norm: bool = True  # Whether to give least norm, or else zeros for the dropped columns.
    solver: str = "direct"  # Or "iterative" to allow iterating, or "shifted_cholesky".
    is_sparse: bool = False  # Whether X came as a sparse matrix.
    log: Log = SILENT

    @property
    def may_iterate(self) -> bool:
        """An iteration tests no rank, so it can neither drop columns nor honour a `tol`."""
        return self.solver == "iterative" and self.min_norm and self.tol is None
