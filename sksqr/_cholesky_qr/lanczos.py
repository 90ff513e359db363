"""The largest eigenvalue of a semidefinite map, for a shift rule and for the condition number."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.norms import dot
from .._runtime.jit import Floats
from .._sparse.elimination import probes

# Even where the largest eigenvalues crowd together, as on a mesh, these steps give five digits.
_MOST_STEPS = 400
_STEPS_BETWEEN_TESTS = 10


def largest_eigenvalue(
    times: Callable[[Floats], Floats], sizes: Floats, most_steps: int = _MOST_STEPS
) -> float:
    """Approach it from below by Lanczos's method, for a map with columns of about these sizes."""
    # Start near the largest column, with a little of every other.
    v = sizes / sizes.max() * probes(len(sizes))[:, 0]
    v[sizes.argmax()] = 2.0
    previous, v = np.zeros(len(v)), v / math.sqrt(dot(v, v))
    diagonal, beside, value = [], [0.0], 0.0
    for step in range(1, most_steps + 1):
        w = times(v) - beside[-1] * previous
        diagonal.append(dot(v, w))
        w -= diagonal[-1] * v
        beside.append(math.sqrt(dot(w, w)))
        is_last = step == most_steps or beside[-1] <= UNIT_ROUNDOFF * max(*diagonal, 0.0)
        if is_last or step % _STEPS_BETWEEN_TESTS == 0:
            before, value = value, float(eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1])
            if is_last or value - before <= 10 * UNIT_ROUNDOFF * value:
                break
        previous, v = v, w / beside[-1]
    return max(value, 0.0)
