import contextlib
import os

import numpy as np
import pytest
from scipy import sparse

# Test processes share the cores, so OpenBLAS's idle threads must sleep in them, and not spin.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# A Dask worker's profiler reads the frames of other threads, and can hang on Python 3.11.
os.environ.setdefault("DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED", "False")


@pytest.fixture(params=["dense", "csr"])
def layout(request):
    """Convert a matrix to each layout in turn."""
    from exact import dense

    return dense if request.param == "dense" else sparse.csr_array


@pytest.fixture
def force():
    """Return a function that forces a route of `routes.forcing` until the test ends."""
    from .routes import forcing

    with contextlib.ExitStack() as stack:
        yield lambda *route, **budgets: stack.enter_context(forcing(*route, **budgets))


@pytest.fixture
def eliminate(force):
    """Send even the smallest matrix down the sparse route."""
    force("sparse")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
