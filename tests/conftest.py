import os

import numpy as np
import pytest
from scipy import sparse

# Test processes share the cores, so OpenBLAS's idle threads must sleep in them, and not spin.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


@pytest.fixture(params=["dense", "csr"])
def layout(request):
    """Convert a matrix to each layout in turn."""
    from exact import dense

    return dense if request.param == "dense" else sparse.csr_array


@pytest.fixture
def rng():
    return np.random.default_rng(0)
