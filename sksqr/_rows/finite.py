"""Say where an input holds NaN or infinity.

The kernels find such an entry while they load the rows, at no cost to good input. By then a frame
has become a bare matrix, so its columns' names wait here for as long as that matrix lives.
"""

import weakref
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

_names_by_id: dict[int, Sequence[Any]] = {}


def remember_names(matrix: Any, names: Sequence[Any]) -> None:
    """Note the names of the columns of a matrix that was taken out of a frame."""
    if id(matrix) not in _names_by_id:
        weakref.finalize(matrix, _names_by_id.pop, id(matrix), None)
    _names_by_id[id(matrix)] = names


def refuse_non_finite(
    values: NDArray[Any], name: str = "X", matrix: Any = None, columns: NDArray[Any] | None = None
) -> NoReturn:
    """Raise for some dense rows of `matrix`, or for stored entries that lie in these `columns`."""
    with np.errstate(over="ignore"):
        values = values.astype(np.float64, copy=False)
    if (is_bad := np.isnan(values)).any():
        cause = "NaN"
    else:
        cause, is_bad = "infinity or a value too large for float64", np.isinf(values)
    place = ""
    if columns is not None or values.ndim == 2:
        column = int((is_bad.nonzero()[1] if columns is None else columns[is_bad]).min())
        names = _names_by_id.get(id(matrix))
        place = f" in column {column if names is None else list(names)[column]!r}"
    raise ValueError(f"Input {name} contains {cause}{place}. Remove or impute those entries first.")
