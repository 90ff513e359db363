"""What a caller asks of the solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from .._cholesky_qr.shift import Rule
from .._runtime.log import SILENT, Log


@dataclass(frozen=True, kw_only=True)
class Options:
    alpha: float = 0.0  # The ridge penalty.
    tol: float | None = None  # The rank tolerance, or None for the default of X's precision.
    # Without a tol or a penalty, what becomes of a column that only rounding may make independent.
    doubtful: Literal["keep", "test", "drop"] = "keep"
    shift: Rule = "min"
    min_norm: bool = True  # Whether to give least norm, or else zeros for the dropped columns.
    drops_in_own_order: bool = False  # Whether a sparse factor need not follow the caller's order.
    solver: str = "direct"  # Or "iterative" to allow iterating, or "shifted_cholesky".
    is_sparse: bool = False  # Whether X came as a sparse matrix.
    names: Sequence[str] | None = None  # Of X's columns, for warnings.
    log: Log = SILENT

    def how_to_iterate(self, *, is_stream: bool = False, is_dask: bool = False) -> str:
        """Tell the regressor's user what to change so that no factor is needed, if anything."""
        changes = {
            'solver="iterative"': self.solver != "iterative",
            'solution="min_norm"': not self.min_norm,
            "tol=None": self.tol is not None,
            "fit in place of partial_fit": is_stream,
            "X in memory": is_dask,
        }
        needed = [change for change, is_needed in changes.items() if is_needed]
        return f"To solve without a factor, use {' and '.join(needed)}." if needed else ""

    @property
    def suits_dual(self) -> bool:
        """A factor of X·Xᵀ gives only least norm, and its rank test is not the one of `tol`."""
        if self.solver == "shifted_cholesky" or not self.min_norm or self.tol is not None:
            return False
        return self.may_iterate or not self.alpha  # Under a penalty it gives only ten digits.

    @property
    def may_iterate(self) -> bool:
        """An iteration tests no rank, so it can neither drop columns nor honour a `tol`."""
        return self.solver == "iterative" and self.min_norm and self.tol is None
