import pytest
from scipy import sparse

from exact import dense


@pytest.fixture(params=["dense", "csr", "eliminated"])
def layout(request):
    """Convert a matrix to each layout in turn, and try both routes."""
    if request.param == "eliminated":
        request.getfixturevalue("eliminate")
    return dense if request.param == "dense" else sparse.csr_array
