"""Checks on parameters."""

import math
import numbers
from typing import Any, get_args

import numpy as np

from .._cholesky_qr.shift import RULES

# The built-in types come first, since a test for an abstract one is slow.
_FLAG, _WHOLE, _REAL = (bool, np.bool_), (int, numbers.Integral, np.bool_), (float, numbers.Real)


def check_choice(name: str, value: Any, literal: Any) -> None:
    """Refuse a value that a `Literal` type does not list."""
    choices = get_args(literal)
    if not (isinstance(value, str) and value in choices):
        _refuse(name, value, f"one of {', '.join(map(repr, choices))}")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, _FLAG):
        _refuse(name, value, "True or False")


def check_number(name: str, value: Any, *, below: float = math.inf, also: str = "") -> None:
    is_number = isinstance(value, _REAL) and not isinstance(value, bool)
    if not (is_number and 0 <= value < below):
        kind = "a finite number >= 0" if below == math.inf else f"a number in [0, {below:g})"
        _refuse(name, value, also + kind)


def check_tol(tol: float | None) -> float | None:
    if tol is not None:
        check_number("tol", tol, below=1, also="None or ")
    return tol


def check_shift(value: Any, name: str = "shift") -> None:
    if not (isinstance(value, str) and value in RULES):
        check_number(name, value, also=f"one of {', '.join(map(repr, RULES))} or ")


def check_verbose(value: Any) -> None:
    if not (isinstance(value, _WHOLE) and int(value) >= 0):
        _refuse("verbose", value, "an integer >= 0")


def _refuse(name: str, value: Any, expected: str) -> None:
    raise ValueError(f"The {name!r} parameter must be {expected}. Got {value!r} instead.")
