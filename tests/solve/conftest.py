import pytest
from scipy import sparse

from sksqr._rows.sparse_moments import sparse_moments
from sksqr._solve import reading

from exact import dense


@pytest.fixture
def eliminate(monkeypatch):
    """Send even the smallest matrix down the sparse route."""
    monkeypatch.setattr(reading, "read", lambda rows, *_: sparse_moments(rows))


@pytest.fixture(params=["dense", "csr", "eliminated"])
def layout(request):
    """Convert a matrix to each layout in turn, and try both routes."""
    if request.param == "eliminated":
        request.getfixturevalue("eliminate")
    return dense if request.param == "dense" else sparse.csr_array
