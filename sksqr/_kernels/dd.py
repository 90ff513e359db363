"""Arrays of double-doubles, with NumPy's notation."""

from typing import Any, Self

import numpy as np

from .._runtime.jit import Floats, In1, In3, InIndex, Integers, Out1, Out3, Strided3, kernel
from .arithmetic import add, add_product, multiply, reciprocal
from .lanes import aligned, zeros
from .product import Strips, product

_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE = range(4)
_BOTH = slice(None)
# A sum of many equal terms drifts, so `dots` restarts after this many, and after this many sums.
_TERMS_PER_SUM = 128
FEW_TERMS = 4000  # A product of these is done sooner than its operands could be packed.


class DD:
    """An array of about 32 digits. `parts[0]` holds the rounded values and `parts[1]` the rest."""

    __slots__ = ("parts",)

    def __init__(self, parts: Floats) -> None:
        self.parts = parts

    @classmethod
    def zeros(cls, *shape: int) -> Self:
        return cls(zeros(2, *shape))

    @classmethod
    def of(cls, values: Floats) -> Self:
        parts = aligned(2, *values.shape)
        parts[0], parts[1] = values, 0.0
        return cls(parts)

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
        return self.times(other)

    def times(self, other: "DD | Floats", *, upper: bool = False, plain_below: float = 0.0) -> "DD":
        """Return the matrix product, or its upper triangle. See `product.accumulate`."""
        a, b = self.parts, other.parts if isinstance(other, DD) else other[None]
        _, depth, width = b.shape
        if a.shape[1] == width == 1:  # Packing would pad each vector to a whole tile.
            return dots(a.swapaxes(1, 2), b)[None]
        if a.shape[1] * depth * width > FEW_TERMS or depth > _TERMS_PER_SUM:
            return DD(
                product(Strips(a.swapaxes(1, 2)), Strips(b), upper=upper, plain_below=plain_below)
            )
        out = np.empty((2, a.shape[1], width))
        _small_product(a, b, upper, out)
        return DD(out)

    def _combine(self, operation: int, other: "DD") -> "DD":
        """Apply an operation entry by entry, to operands with equally many dimensions."""
        a, b = self.parts, other.parts
        if a.shape != b.shape:
            shape = np.broadcast(a, b).shape
            a, b = _stretched(a, shape), _stretched(b, shape)
        result = aligned(*a.shape)
        _entrywise(operation, a.ravel(), b.ravel(), result.ravel())
        return DD(result)


def _stretched(A: Floats, shape: tuple[int, ...]) -> Floats:
    if A.shape == shape:
        return A
    whole = np.empty(shape)
    whole[...] = A
    return whole


def submatrix(A: Floats, rows: Integers, columns: Integers) -> Floats:
    """Select from the last two axes. Consecutive indices give a view, which costs nothing."""
    down = as_slice(rows)
    across = down if columns is rows else as_slice(columns)
    if isinstance(across, slice):
        return A[..., down, across] if isinstance(down, slice) else A[..., across].take(rows, -2)
    parts = A if A.ndim == 3 else A[None]
    out = aligned(len(parts), len(rows), len(columns))
    _select(parts, rows.astype(np.uint32), columns.astype(np.uint32), out)
    return out if A.ndim == 3 else out[0]


def as_slice(indices: Integers) -> Integers | slice:
    """Return the indices, as a slice if they are consecutive."""
    first = int(indices[0]) if len(indices) else 0
    stop = first + len(indices)
    return slice(first, stop) if indices.tolist() == list(range(first, stop)) else indices


def less_outer(A: DD, left: DD, right: DD) -> DD:
    """Return A − leftᵀ·right, for two single rows."""
    out = aligned(2, *A.shape)
    _subtract_outer(A.parts, left.parts, right.parts, out)
    return DD(out)


def column_dots(A: DD, B: DD) -> Floats:
    """Return the diagonal of AᵀB, rounded."""
    return dots(A.parts, B.parts).hi


def dots(A: Floats, B: Floats) -> DD:
    """Return the diagonal of AᵀB, for matrices of one or two parts."""
    sums = np.zeros((3, 2, A.shape[2]))
    _dots(np.ascontiguousarray(A), np.ascontiguousarray(B), sums)
    return DD(sums[2])


def _both_parts(index: Any) -> Any:
    return (_BOTH, *index) if type(index) is tuple else (_BOTH, index)


@kernel
def _entrywise(operation: int, a: In1, b: In1, out: Out1) -> None:
    """Each array has its high words, and then its low ones."""
    half = np.uint64(len(out) // 2)
    if operation <= _SUBTRACT:
        sign = 1.0 if operation == _ADD else -1.0
        for i in range(half):
            out[i], out[half + i] = add(a[i], a[half + i], sign * b[i], sign * b[half + i])
    else:
        for i in range(half):
            hi, lo = reciprocal(b[i], b[half + i]) if operation == _DIVIDE else (b[i], b[half + i])
            out[i], out[half + i] = multiply(a[i], a[half + i], hi, lo)


@kernel
def _dots(A: In3, B: In3, sums: Out3) -> None:
    _, depth, width = A.shape
    a_last, b_last = len(A) - 1, len(B) - 1  # Also the weights of the low parts.
    for k in range(depth):
        for j in range(width):
            a, b = A[0, k, j], B[0, k, j]
            small = a_last * A[a_last, k, j] * b + b_last * B[b_last, k, j] * a
            sums[0, 0, j], sums[0, 1, j] = add_product(sums[0, 0, j], sums[0, 1, j], a, b, small)
        for level in range(2):
            if k + 1 == depth or (k + 1) % (_TERMS_PER_SUM**2 if level else _TERMS_PER_SUM) == 0:
                for j in range(width):
                    sums[level + 1, 0, j], sums[level + 1, 1, j] = add(
                        sums[level + 1, 0, j],
                        sums[level + 1, 1, j],
                        sums[level, 0, j],
                        sums[level, 1, j],
                    )
                    sums[level, 0, j] = sums[level, 1, j] = 0.0


@kernel
def _small_product(A: Strided3, B: Strided3, upper: bool, out: Out3) -> None:
    last = len(B) - 1  # Also the weight of its low part.
    for i in range(out.shape[1]):
        for j in range(out.shape[2]):
            hi = lo = 0.0
            for k in range(0 if upper and j < i else B.shape[1]):
                a, b = A[0, i, k], B[0, k, j]
                hi, lo = add_product(hi, lo, a, b, A[1, i, k] * b + a * (last * B[last, k, j]))
            out[0, i, j], out[1, i, j] = hi, lo


@kernel
def _subtract_outer(A: Strided3, left: Strided3, right: Strided3, out: Out3) -> None:
    for i in range(out.shape[1]):
        a, a_lo = -left[0, 0, i], -left[1, 0, i]
        for j in range(out.shape[2]):
            hi, lo = multiply(a, a_lo, right[0, 0, j], right[1, 0, j])
            out[0, i, j], out[1, i, j] = add(A[0, i, j], A[1, i, j], hi, lo)


@kernel
def _select(A: Strided3, rows: InIndex, columns: InIndex, out: Out3) -> None:
    for part in range(len(out)):
        for i in range(len(rows)):
            for j in range(len(columns)):
                out[part, i, j] = A[part, rows[i], columns[j]]
