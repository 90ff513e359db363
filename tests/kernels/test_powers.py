"""Powers of two, against Python's own arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest

from sksqr._kernels.powers import powers_of_two


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_every_power_is_exact_or_out_of_range(dtype):
    exponents = range(-4096, 4097)
    expected = [float(Fraction(2) ** e) if e < 1024 else math.inf for e in exponents]
    assert powers_of_two(np.array(exponents, dtype)).tolist() == expected
