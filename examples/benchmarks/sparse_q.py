"""`ShiftedCholeskyQR(sparse_output=True)`, beside the other ways to a Q or an R.

To time some rows, with examples/ on PYTHONPATH: python sparse_q.py shop "local movers"
"""

import importlib.util
import sys
from functools import partial

import numpy as np
from scipy import sparse

from sksqr import ShiftedCholeskyQR
from sksqr.linalg import qr_factor

import eliminating
import measure
import reference_data
import workloads


def load(name):
    if name in reference_data.PUBLISHED_RANKS:
        return reference_data.collection(name)[0]
    if name == "wagepan":  # With educ, which the workers' dummies absorb.
        codes, _, y = reference_data.panel(name)
        return workloads.Panel(codes, reference_data.table(name)[["union", "educ"]].to_numpy(), y).X
    if name in REAL_PANELS:
        return workloads.Panel(*reference_data.panel(name)).X
    made = eliminating.generated(name)
    return made.X if isinstance(made, workloads.Panel) else made


def dense_q(X):
    ShiftedCholeskyQR().fit_transform(X[:500][:, :300])  # It is timed once, so load its kernels.
    return lambda: ShiftedCholeskyQR().fit_transform(X).shape


def elimination_r(X):
    return lambda: qr_factor(X).R


def spqr_r(X):
    import sparseqr

    return partial(sparseqr.rz, sparse.coo_matrix(X), np.ones((X.shape[0], 1)))


def spqr_q(X):
    import sparseqr

    return partial(sparseqr.qr, sparse.coo_matrix(X), economy=True)


PEERS = {
    dense_q: "our dense Q",
    elimination_r: "`qr_factor` with its R",
    spqr_r: "SuiteSparseQR `rz`, beside `fit` alone",
    spqr_q: "`sparseqr.qr(economy=True)`",
}
REAL_PANELS = "nlswork", "wagepan", "InstEval"
CONTESTS = {
    "nlswork": dense_q,
    "spline": dense_q,
    "shop": elimination_r,
    "local movers": elimination_r,
    "InstEval": elimination_r,
    "banded": spqr_r,
    "well1850": spqr_q,
    "illc1033": spqr_q,
    "wagepan": spqr_q,
}


def compete(name):
    """Return the cells of one row. The error is ‖QᵀQ·v − v‖ / ‖v‖, for a random v."""
    X, peer = load(name), CONTESTS[name]
    model = ShiftedCholeskyQR(sparse_output=True)
    Q = model.fit_transform(X)  # This also loads the kernels.
    v = np.random.default_rng(0).standard_normal(Q.shape[1])
    error = np.linalg.norm(Q.T @ (Q @ v) - v) / np.linalg.norm(v)
    per_row, size = Q.nnz / Q.shape[0], (Q.data.nbytes + Q.indices.nbytes) / 1e6
    del Q
    ours = partial(model.fit if peer is spqr_r else model.fit_transform, X)
    peak = measure.peak_megabytes(ours)
    times, _ = measure.race(ours, peer(X), rounds=50 if X.nnz < 1e5 else 5, budget=2.0)
    cells = per_row, model.n_passes_, f"{error:.0e}", round(size), round(peak)
    return PEERS[peer], *times, times[1] / times[0], *cells


def run(only=()):
    columns = "workload", "peer", "ours (s)", "peer (s)", "times faster", "entries in a row of Q"
    measure.header("A sparse Q", *columns, "passes", "error", "Q (MB)", "our peak (MB)")
    for name in only or CONTESTS:
        is_real = name in (*REAL_PANELS, *reference_data.PUBLISHED_RANKS)
        if CONTESTS[name] in (spqr_r, spqr_q) and not importlib.util.find_spec("sparseqr"):
            measure.row(name, "skipped: sparseqr is not installed")
        elif is_real and not reference_data.IS_AVAILABLE:
            measure.row(name, "skipped: SKSQR_DATA is not set")
        else:
            measure.row(name, *eliminating.apart(compete, name))


if __name__ == "__main__":
    run(sys.argv[1:])
