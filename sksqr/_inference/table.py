"""The table of coefficients, as text, HTML or a frame."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._estimators import upgrades
from .._input.types import PerTarget
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.pickling import PickledPublicly

_MOST_LINES, _LINES_AT_EACH_END = 40, 10
_MOST_TARGETS = 10
_TEXT_WIDTH = 100
_NUMBERS = "coef", "stderr", "t", "p", "low", "high"
_FORMATS = ".6g", ".6g", ".3f", ".3g", ".6g", ".6g"
_LARGEST_FIXED = 1e9  # A larger number is always shown with an exponent.
_MARK = "not identified"


def shown_rows(count: int) -> Integers:
    """Return the rows that are printed of a table of this length."""
    rows = np.arange(count)
    ends = _LINES_AT_EACH_END
    return rows if count <= _MOST_LINES else np.append(rows[:ends], rows[-ends:])


@dataclass(frozen=True, repr=False, eq=False)
class Summary(PickledPublicly):
    """The result of `summary`. It prints as a table, and renders as one in a notebook.

    Attributes
    ----------
    names : ndarray of str, shape (n_columns,)
    coef, stderr, t, p, low, high : ndarray of shape (n_columns,) or (n_targets, n_columns)
        `p` is two-sided, and `low` and `high` bound the interval at `level`.
    identified : ndarray of bool, shape (n_columns,)
        False for a coefficient that the data does not determine.
    level : float
    n_rows : int
        The rows of positive weight.
    df_resid, df_t : int
        The degrees of freedom of the residuals, and those of `p` and the intervals.
    r_squared : float or ndarray of shape (n_targets,)
    head, notes : tuple of str
        The lines above and below the table.
    n_singletons : int
        The rows of leverage 1, which robust and clustered errors leave out. Classical errors do not
        depend on them, and do not count them.
    targets : tuple of str, or None
        The names of y's columns, if it was a frame.
    """

    _public_module = "sksqr.inference"

    names: NDArray[Any]
    coef: Floats
    stderr: Floats
    t: Floats
    p: Floats
    low: Floats
    high: Floats
    identified: Mask
    level: float
    n_rows: int
    df_resid: int
    df_t: int
    r_squared: PerTarget
    head: tuple[str, ...]
    notes: tuple[str, ...]
    n_singletons: int
    targets: tuple[str, ...] | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgrades.table(state))

    def to_frame(self) -> Any:
        """Return a pandas frame of every row, indexed by name, or by target and name."""
        try:
            import pandas as pd  # type: ignore[import-untyped,unused-ignore]
        except ImportError as error:
            raise ImportError("to_frame needs pandas. Install it, or read the arrays.") from error
        index = pd.Index(self.names)
        if self.coef.ndim == 2:
            levels = self._target_labels, index
            index = pd.MultiIndex.from_product(levels, names=["target", None])
        columns = (*_NUMBERS, "identified")
        arrays = (np.broadcast_to(getattr(self, c), self.coef.shape).flatten() for c in columns)
        return pd.DataFrame(dict(zip(columns, arrays, strict=True)), index)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), mark])
            for name, *numbers, mark in rows
        )
        options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
        notes = (
            textwrap.fill(n, _TEXT_WIDTH, subsequent_indent="  ", **options) for n in self._notes()
        )
        parts = self.head, map(str.rstrip, lines), notes
        return "\n\n".join(filter(None, map("\n".join, parts)))

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            name, *rest = map(html.escape, cells)
            return f"<tr><th>{name}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

        header, *rows = self._cells()
        return "\n".join(
            [
                f"<div><p>{'<br>'.join(map(html.escape, self.head))}</p>",
                f"<table><thead>{line(header, 'th')}</thead><tbody>",
                *(line(row, "td") for row in rows),
                "</tbody></table>",
                *(f"<p>{html.escape(note)}</p>" for note in self._notes()),
                "</div>",
            ]
        )

    @property
    def _target_labels(self) -> Sequence[Any]:
        return range(len(self.coef)) if self.targets is None else self.targets

    def _cells(self) -> list[list[str]]:
        """Return the header and the rows to show."""
        percent, blank = f"{100 * self.level:g}%", [""] * (len(_NUMBERS) + 1)
        rows = [["", *_NUMBERS[:-2], f"{percent} low", f"{percent} high", ""]]
        arrays = [np.atleast_2d(getattr(self, name)) for name in _NUMBERS]
        for target in range(min(len(arrays[0]), _MOST_TARGETS)):
            if self.coef.ndim == 2:
                rows.append([f"target {self._target_labels[target]}:", *blank])
            for place, i in enumerate(shown_rows(len(self))):
                if place == _LINES_AT_EACH_END and i != place:
                    rows.append(["...", *blank])
                numbers = map(_formatted, (array[target, i] for array in arrays), _FORMATS)
                rows.append([self.names[i], *numbers, "" if self.identified[i] else _MARK])
        return rows

    def _notes(self) -> list[str]:
        shown, notes = shown_rows(len(self)), list(self.notes)
        if hidden := len(self) - len(shown):
            marked = np.count_nonzero(~self.identified) - np.count_nonzero(~self.identified[shown])
            among = f", {marked:,} of them {_MARK}" if marked else ""
            notes.append(f"{hidden:,} rows are not shown{among}. Use to_frame(), or pass columns=.")
        if self.coef.ndim == 2 and (hidden := len(self.coef) - _MOST_TARGETS) > 0:
            notes.append(f"{hidden:,} more targets are not shown. Use to_frame().")
        return notes


def _formatted(value: float, style: str) -> str:
    """The t of an exact fit can have sixty digits before the point."""
    return format(value, ".6g" if abs(value) >= _LARGEST_FIXED else style)


def listed(values: Floats) -> str:
    """Join a number for each target that is shown."""
    return ", ".join(f"{value:.4f}" for value in values[:_MOST_TARGETS])
