"""`qr_factor`: the size of R beside SuiteSparseQR's, and the cost of a later solve."""

import importlib.util

import numpy as np
from scipy import sparse

from sksqr.linalg import qr_factor

import measure
import reference_data
import workloads

HAS_SPQR = importlib.util.find_spec("sparseqr") is not None


def matrices():
    makers = {"grid": workloads.grid, "surface": workloads.surface}
    if reference_data.IS_AVAILABLE:
        return makers | {"well1850": lambda: reference_data.collection("well1850")[0]}
    print("\nSkipped well1850: SKSQR_DATA does not name the reference data.")
    return makers


def compare(X):
    """Return a row of the table. The peer forms R and Qᵀb, but no Q."""
    b = np.random.default_rng(0).standard_normal(X.shape[0])
    factor, coo = qr_factor(X), sparse.coo_matrix(X)
    calls = [lambda: qr_factor(X), lambda: factor.solve(b)]
    if HAS_SPQR:
        import sparseqr

        calls.append(lambda: sparseqr.rz(coo, b[:, None])[1])
    (factoring, solving, *peer), results = measure.race(*calls, rounds=3, budget=3.0)
    entries = factor.R.nnz
    ratios = [entries / results[2].count_nonzero(), factoring / peer[0]] if peer else ["-", "-"]
    shape = "{:,}×{:,}".format(*X.shape)
    return shape, f"{factor.rank:,}", f"{entries:,}", *ratios, factoring, solving / factoring


def run(makers=None):
    makers = makers or matrices()
    if not HAS_SPQR:
        print("\nSkipped SuiteSparseQR: sparseqr is not installed.")
    measure.header(
        "A reusable factor",
        *("matrix", "shape", "rank", "entries in R", "entries / SuiteSparseQR's"),
        *("time / SuiteSparseQR's", "seconds to factor", "later solve / factoring"),
    )
    for name, make in makers.items():
        measure.row(name, *compare(make()))
