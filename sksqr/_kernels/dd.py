"""Arrays of double-doubles, with NumPy's notation."""

from typing import Any, Self

import numpy as np

from .._runtime.jit import Floats, In2, Integers, Out2, kernel
from .arithmetic import add, multiply, reciprocal
from .product import PANEL, Strips, product

_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE = range(4)


class DD:
    """An array of about 32 digits. `parts[0]` holds the rounded values and `parts[1]` the rest."""

    __slots__ = ("parts",)

    def __init__(self, parts: Floats) -> None:
        self.parts = parts

    @classmethod
    def zeros(cls, *shape: int) -> Self:
        return cls(np.zeros((2, *shape)))

    @classmethod
    def of(cls, values: Floats) -> Self:
        result = cls.zeros(*values.shape)
        result.parts[0] = values
        return result

    @property
    def hi(self) -> Floats:
        values: Floats = self.parts[0]
        return values

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts.shape[1:]

    @property
    def T(self) -> "DD":
        return DD(self.parts.swapaxes(1, 2))

    def __sizeof__(self) -> int:
        return self.parts.nbytes

    def copy(self) -> "DD":
        return DD(self.parts.copy())

    def __getitem__(self, index: Any) -> "DD":
        return DD(self.parts[_both_parts(index)])

    def __setitem__(self, index: Any, value: "DD") -> None:
        self.parts[_both_parts(index)] = value.parts

    def beside(self, other: "DD") -> "DD":
        """Append another matrix's columns."""
        return DD(np.concatenate([self.parts, other.parts], axis=2))

    def submatrix(self, rows: Integers, columns: Integers) -> "DD":
        return DD(submatrix(self.parts, rows, columns))

    def scaled(self, powers_of_two: Floats) -> "DD":
        """Multiply by powers of two, which is exact."""
        return DD(self.parts * powers_of_two)

    def __neg__(self) -> "DD":
        return DD(-self.parts)

    def __add__(self, other: "DD") -> "DD":
        return self._combine(_ADD, other)

    def __sub__(self, other: "DD") -> "DD":
        return self._combine(_SUBTRACT, other)

    def __mul__(self, other: "DD") -> "DD":
        return self._combine(_MULTIPLY, other)

    def __truediv__(self, other: "DD") -> "DD":
        return self._combine(_DIVIDE, other)

    def __matmul__(self, other: "DD") -> "DD":
        return DD(product(Strips(self.T.parts), Strips(other.parts)))

    def _combine(self, operation: int, other: "DD") -> "DD":
        """Apply an operation entry by entry, to operands with equally many dimensions."""
        a, b = self.parts, other.parts
        if a.shape != b.shape:
            a, b = np.broadcast_arrays(a, b)
        a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
        result = np.empty(a.shape)
        flat = (2, result.size // 2)
        _entrywise(operation, a.reshape(flat), b.reshape(flat), result.reshape(flat))
        return DD(result)


def submatrix(A: Floats, rows: Integers, columns: Integers) -> Floats:
    """Select from the last two axes. Consecutive indices give a view, which costs nothing."""
    return A[..., _as_slice(rows), :][..., _as_slice(columns)]


def _as_slice(indices: Integers) -> Integers | slice:
    first = int(indices[0]) if len(indices) else 0
    stop = first + len(indices)
    return slice(first, stop) if indices.tolist() == list(range(first, stop)) else indices


def column_dots(A: DD, B: DD) -> Floats:
    """Return the diagonal of AᵀB, rounded."""
    terms = A * B
    while (count := terms.shape[0]) > PANEL:  # Fold long columns, which pack badly.
        half = count // 2
        terms[:half] += terms[count - half :]
        terms = terms[: count - half]
    dots: Floats = (DD.of(np.ones((1, count))) @ terms).hi[0]
    return dots


def _both_parts(index: Any) -> Any:
    return (slice(None), *index) if isinstance(index, tuple) else (slice(None), index)


@kernel
def _entrywise(operation: int, a: In2, b: In2, out: Out2) -> None:
    if operation <= _SUBTRACT:
        sign = 1.0 if operation == _ADD else -1.0
        for i in range(out.shape[1]):
            out[0, i], out[1, i] = add(a[0, i], a[1, i], sign * b[0, i], sign * b[1, i])
    else:
        for i in range(out.shape[1]):
            hi, lo = reciprocal(b[0, i], b[1, i]) if operation == _DIVIDE else (b[0, i], b[1, i])
            out[0, i], out[1, i] = multiply(a[0, i], a[1, i], hi, lo)
