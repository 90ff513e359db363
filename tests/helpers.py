import subprocess
import sys
import textwrap

import numpy as np
import pytest
from scipy import sparse

from sksqr.datasets import make_arrowhead, make_dense_svd, make_sparse_columns

import reference_data

U = 2.0**-53

needs_data = pytest.mark.skipif(
    not reference_data.IS_AVAILABLE, reason="SKSQR_DATA does not name the reference data"
)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork or /proc")

PAPER_MATRICES = [(family, i) for family in ("I", "II", "U") for i in range(5)]
PAPER_CONDITIONS = {
    "I": (4.28e6, 4.11e8, 3.94e10, 3.75e12, 3.56e14),
    "II": (3.21e6, 3.07e8, 2.92e10, 2.77e12, 2.62e14),
}


def paper_matrix(family, i):
    if family == "I":
        return make_arrowhead(10.0 ** (-4 - 2 * i))
    if family == "II":
        return make_sparse_columns(10.0 ** (-6 - 2 * i))
    return make_dense_svd(1 / PAPER_CONDITIONS["I"][i], random_state=i)


def random_sparse(rng, m, n, density):
    return sparse.csr_array(rng.standard_normal((m, n)) * (rng.random((m, n)) < density))


def one_hot(rng, m, levels):
    return sparse.csr_array(np.hstack([np.eye(k)[rng.integers(k, size=m)] for k in levels]))


def run_python(code, **options):
    """Run code in a new interpreter and return what it prints."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
