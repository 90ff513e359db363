import numpy as np
import pytest
from scipy import sparse


@pytest.fixture(params=["dense", "csr"])
def layout(request):
    """Convert a matrix to each layout in turn."""
    from exact import dense

    return dense if request.param == "dense" else sparse.csr_array


@pytest.fixture
def rng():
    return np.random.default_rng(0)
