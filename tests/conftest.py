import hashlib
import importlib.util
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

# Numba's cache notices neither an edit to a helper in another file nor NUMBA_BOUNDSCHECK, so the
# tests keep one cache for each state of the kernels.
_KERNELS = Path(importlib.util.find_spec("sksqr").origin).parent / "_kernels"
_STATE = b"".join(path.read_bytes() for path in sorted(_KERNELS.glob("*.py")))
_SETTINGS = version("numba") + os.environ.get("NUMBA_BOUNDSCHECK", "")
_KEY = hashlib.sha256(_STATE + _SETTINGS.encode()).hexdigest()[:16]
os.environ["NUMBA_CACHE_DIR"] = str(Path(tempfile.gettempdir()) / f"sksqr-kernels-{_KEY}")


@pytest.fixture(params=["dense", "csr"])
def layout(request):
    """Convert a matrix to each layout in turn."""
    from exact import dense

    return dense if request.param == "dense" else sparse.csr_array


@pytest.fixture
def rng():
    return np.random.default_rng(0)
