"""Decide which columns to keep.

With v the combination that takes the kept predecessors out of column j, and D the column norms,
j is dependent when ‖X·v‖ ≤ tol·‖D·v‖. Neither units nor the number of rows enter.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._kernels.elimination import Sweep, sweep
from .._kernels.lanes import WIDTH
from .._kernels.norms import column_squares
from .._kernels.plain_cholesky import plain_sweep
from .._rows.gram import NOISE, WORST_NOISE, Gram
from .._runtime.jit import Floats, Integers, Mask
from .._sparse.elimination import probes

# Returns (S·A)ᵀ for a sketch of the rows, if there is one. It may take a pass over them.
Sketcher: TypeAlias = Callable[[], DD | None]

# Plain doubles resolve ratios above this, even for thousands of columns.
_CLEARLY_INDEPENDENT = 1e-5
# That all these probes understate a column's ‖D·v‖ by this factor has odds of about 1e-12.
_PROBES, _PROBE_MARGIN = 8, 30
_GRID = 2.0**-20  # Plain doubles find multiples of this exactly, in columns scaled to about norm 1.
_COLUMNS_PER_SKIPPED = 10  # Checking more of the columns would take nearly as long as a sweep.
# The kept columns must give a dropped one to within this many times tol, relative to its norm.
REPRODUCED = 10
_WHOLE = 1e-26  # The low words of exact multiples hold only G's noise, a little magnified.
# Each round of pivoting admits the columns within this factor of the most independent one left.
# It is no round number, so that the ratios of tidy data do not tie with it.
_PIVOT_THRESHOLD = 0.37


def independent_columns(gram: Gram[DD], sketcher: Sketcher, excluded: Integers) -> Integers:
    """Return the kept columns, in order. The excluded ones are not among them."""
    is_open = gram.norms > 0
    is_open[excluded] = False
    columns, tol = is_open.nonzero()[0], gram.tol
    G = gram.G.submatrix(columns, columns)

    if (kept := _kept_if_clear(G, gram.norms[columns], tol)) is not None:
        return columns[kept]

    in_order = sweep(G, tol, np.zeros(len(columns)), gram.norms[columns])
    if _is_reproduced(gram, sketcher, columns, in_order):
        return columns[in_order.kept]
    return _pivot(gram, columns, tol)


def _kept_if_clear(G: DD, norms: Floats, tol: float) -> Mask | None:
    """Decide in plain doubles, if each column is clearly independent or exactly dependent.

    For a random r, R⁻ᵀ·D·r has about the inverses of the kept columns' ratios.
    """
    least, n = max(_CLEARLY_INDEPENDENT, _PROBE_MARGIN * tol), len(norms)
    randoms = probes(n * _PROBES // WIDTH).reshape(n, _PROBES)
    floor = (least * norms.min(initial=1.0)) ** 2
    found = plain_sweep(G.hi, norms[:, None] * randoms, floor, n // _COLUMNS_PER_SKIPPED)
    if found is None or not np.abs(found.solved).max(initial=0.0) < 1 / least:
        return None
    return found.kept if found.kept.all() or _are_exact(found.dropped, G, norms) else None


def _are_exact(V: Floats, G: DD, norms: Floats) -> bool:
    """Whether V's columns round to null vectors of G, as those of dummies and repeats do."""
    rounded = np.rint(V / _GRID) * _GRID
    growths = np.sqrt(column_squares(rounded, norms**2))
    return bool((np.abs(G.T.times(rounded).hi) <= NOISE * growths).all())


def _is_reproduced(gram: Gram[DD], sketcher: Sketcher, columns: Integers, result: Sweep) -> bool:
    """Check ‖X·v‖ against the dropped column's own norm, which can be far below ‖D·v‖."""
    dropped = ~result.kept
    bounds: Floats = REPRODUCED * gram.tol * gram.norms[columns[dropped]]
    residuals, growths = result.residuals[dropped], result.growths[dropped]
    uncertain = 2 * WORST_NOISE**0.5 * growths
    if (residuals - uncertain > bounds).any():
        return False
    # Multiples that fit rounding errors have low words. Those of dummies do not, and need no rows.
    is_exact = np.abs(result.dropped.parts[1]).max(axis=1, initial=0.0) <= _WHOLE * growths
    unsure = np.flatnonzero((residuals + uncertain > bounds) & ~is_exact)
    if not len(unsure):
        return True
    if (sketch := sketcher()) is None:
        # G cannot resolve these, so assume that the data is dependent only up to its rounding.
        return bool((UNIT_ROUNDOFF / 4 * growths <= bounds).all())
    samples = (result.dropped[unsure] @ sketch[columns]).hi
    return bool((np.linalg.norm(samples, axis=1) <= bounds[unsure]).all())


def _pivot(gram: Gram[DD], columns: Integers, tol: float) -> Integers:
    """Admit columns in rounds, the most independent first, and in order within each round."""
    kept, waiting = columns[: gram.ones], columns[gram.ones :]
    best = 1.0
    while len(waiting):
        order = np.concatenate([kept, waiting])
        floors = _PIVOT_THRESHOLD * best * gram.norms[order]
        floors[: len(kept)] = 0.0
        result = sweep(gram.G.submatrix(order, order), tol, floors, gram.norms[order])
        is_waiting = ~result.kept & (result.residuals > tol * result.growths)
        kept, waiting = order[result.kept], order[is_waiting]
        best = (result.residuals / gram.norms[order])[is_waiting].max(initial=0.0)
    return np.sort(kept)
