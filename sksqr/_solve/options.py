"""What a caller asks of the solver, and how much the solver may spend on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from .._cholesky_qr.shift import Rule
from .._runtime.log import SILENT, Log
from .._sparse.definite import LONG_ROW


@dataclass(frozen=True, kw_only=True)
class Budgets:
    """What the plan weighs X against. Work is counted in a sparse factor's multiply-adds.

    Tests pass other budgets to send a small matrix down a route that costs would not choose.
    """

    # Up to here the paper's method on all of G takes about as long as setting up an elimination,
    few_columns: float = 100
    # and up to here as long as converting a G that was formed as a dense matrix.
    few_dense_columns: float = 250
    most_dense_columns: float = math.inf  # Of a dense G. Only memory limits them.
    always_factored: float = 2000  # Columns. Even a dense factor takes a second and under 1 GB.
    fewest_for_dual: float = 500  # Columns. With fewer, even dense null vectors of G cost little.
    most_dual_rows: float = math.inf  # Of X·Xᵀ. Only work and memory limit them.
    gram_entries: float = 3e7  # G is worth forming with this many, beyond a few for each of X's.
    long_row: float = LONG_ROW  # Entries. A few longer rows stay out of G.
    fewest_for_long_rows: float = 2000  # Columns. With fewer, G is small however full it is.
    quick_work: float = 2e10  # Seconds' worth. A factor earns it by its rank and standard errors.
    most_work: float = 1e12  # Minutes' worth, which still beats an answer that did not converge.
    pivoting: float = 2e10  # For dense pivoting among columns in trouble, in plain doubles.
    steps: int = 5000  # For one run of an iteration that another method follows.


@dataclass(frozen=True, kw_only=True)
class Options:
    alpha: float = 0.0  # The ridge penalty.
    tol: float | None = None  # The rank tolerance, or None for the default of X's precision.
    # Without a tol or a penalty, what becomes of a column that only rounding may make independent.
    doubtful: Literal["keep", "test", "drop"] = "keep"
    shift: Rule = "min"
    min_norm: bool = True  # Whether to give least norm, or else zeros for the dropped columns.
    drops_in_own_order: bool = False  # Whether a sparse factor need not follow the caller's order.
    solver: str = "direct"  # As the regressor's.
    seeks_null_space: bool = False  # Whether an iteration should find it, although that is slower.
    is_sparse: bool = False  # Whether X came as a sparse matrix.
    names: Sequence[str] | None = None  # Of X's columns, for warnings.
    budgets: Budgets = field(default_factory=lambda: Budgets())
    log: Log = SILENT

    def how_to_iterate(self, *, is_stream: bool = False, is_dask: bool = False) -> str:
        """Tell the regressor's user what to change so that no factor is needed, if anything."""
        changes = {
            'solver="iterative"': self.solver not in ("auto", "iterative"),
            'solution="min_norm"': not self.min_norm,
            "tol=None": self.tol is not None,
            "fit in place of partial_fit": is_stream,
            "X in memory": is_dask,
        }
        needed = [change for change, is_needed in changes.items() if is_needed]
        return f"To solve without a factor, use {' and '.join(needed)}." if needed else ""

    @property
    def needs_columns(self) -> bool:
        """Whether a factor of XᵀX must say which columns to drop. No other method can."""
        return not self.min_norm or self.tol is not None

    @property
    def may_iterate(self) -> bool:
        return self.solver in ("auto", "iterative") and not self.needs_columns
