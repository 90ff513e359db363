"""Memory, scaling, start-up, the choice of route, and the kernels against the machine's limits."""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
from scipy import sparse
from threadpoolctl import ThreadpoolController

from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr._kernels import plain, product
from sksqr._kernels import sparse as sparse_kernels
from sksqr._rows import routes
from sksqr._rows.local import LocalRows
from sksqr._rows.reader import Reader
from sksqr._runtime import jit

import measure
import workloads

CONTROLLER = ThreadpoolController()  # Finding the libraries takes milliseconds, so do it once.


def fit(X, threads=None):
    with CONTROLLER.limit(limits=threads):
        return ShiftedCholeskyQR().fit(X)


def memory():
    if sys.platform != "linux":
        print("\nSkipped memory: it is read from Linux's /proc.")
        return
    columns = "workload", "`fit`", "200·n² + 64", "least squares", "`transform` beyond Q"
    measure.header("Peak memory beyond X, in MB", *columns)
    makers = {
        "tall": workloads.tall,
        "one-hot": workloads.one_hot,
        "broad": workloads.broad,
        "dense, κ = 1e12": workloads.dense_ill,
        "dense, 20,000×2000": lambda: np.random.default_rng(0).standard_normal((20_000, 2000)),
    }
    for name, make in makers.items():
        model, y = fit(X := make()), np.sin(np.arange(X.shape[0]))
        QRLeastSquares().fit(X, y)
        calls = partial(fit, X), partial(QRLeastSquares().fit, X, y), partial(model.transform, X)
        first, second, third = map(measure.peak_megabytes, calls)
        allowed, output = 200e-6 * X.shape[1] ** 2 + 64, 8e-6 * X.shape[0] * model.rank_
        measure.row(name, round(first), round(allowed), round(second), round(third - output))
    for name, alpha in (("panel", 0), ("grid", 0), ("text", 1)):
        y = np.sin(np.arange((X := getattr(workloads, name)()).shape[0]))
        peak = measure.peak_megabytes(partial(QRLeastSquares(alpha=alpha).fit, X, y))
        measure.row(name, "", "", round(peak), "")


def scaling():
    measure.header("Scaling of `fit` on tall", "change", "before (s)", "after (s)", "ratio")
    X, more = workloads.tall(), workloads.scattered(10_000_000, 200, 8)
    (before, after), _ = measure.race(partial(fit, X), partial(fit, more))
    measure.row("ten times the rows", before, after, after / before)

    def multiply(threads, A):
        with CONTROLLER.limit(limits=threads):
            return A @ A

    calls = [partial(fit, X, count) for count in (1, 2)]
    calls += [partial(multiply, count, np.ones((1400, 1400))) for count in (1, 2)]
    times, _ = measure.race(*calls, rounds=50)
    measure.row("one thread to two", *times[:2], times[0] / times[1])
    measure.row("the same for DGEMM, as a control", *times[2:], times[2] / times[3])


def start_up():
    fits = {
        "`ShiftedCholeskyQR`, 2000×50": "ShiftedCholeskyQR().fit(X[:, :50])",
        "`QRLeastSquares`, dense 2000×50": "QRLeastSquares().fit(X[:, :50].toarray(), y)",
        "`QRLeastSquares`, 2000×400, eliminated": "QRLeastSquares().fit(X, y)",
    }
    columns = "fit", "the first process, which compiles (s)", "a later one (s)"
    measure.header("Import and a small fit, after importing scikit-learn", *columns)
    for name, call in fits.items():
        code = (
            "import time, numpy, scipy.sparse, sklearn; y = numpy.arange(2000); "
            "X = scipy.sparse.random(2000, 400, 0.01, 'csr', random_state=0); "
            f"t = time.perf_counter(); import sksqr; sksqr.{call}; print(time.perf_counter() - t)"
        )
        with tempfile.TemporaryDirectory() as cache:
            command, environment = [sys.executable, "-c", code], {"NUMBA_CACHE_DIR": cache}
            first, *later = (
                float(subprocess.check_output(command, env=os.environ | environment))
                for _ in range(3)
            )
        measure.row(name, first, min(later))


def routes_sweep(m=60_000, n=200):
    """Time `fit_transform` as it chooses, and with every block forced down either route."""
    rng, cheaper = np.random.default_rng(0), routes._cheaper

    def forced(X, cost):
        with mock.patch.object(routes, "_cheaper", lambda b, _, dense: cheaper(b, cost, dense)):
            ShiftedCholeskyQR().fit_transform(X)

    def chosen(X):
        ShiftedCholeskyQR().fit_transform(X)

    masks = {f"{d:.1%} full": rng.random((m, n)) < d for d in (0.001, 0.01, 0.1, 0.2, 0.3, 0.5, 1)}
    masks["1%, and 1% dense rows"] = masks["1.0% full"] | (rng.random((m, 1)) < 0.01)
    masks["1%, and 5 dense columns"] = masks["1.0% full"] | (np.arange(n) % 40 == 0)
    columns = (
        "matrix",
        "CSR (s)",
        "against the better route",
        "array (s)",
        "against the better route",
    )
    measure.header(f"Routes in `fit_transform`, {m:,}×{n}", *columns)
    for name, mask in masks.items():
        cells, values = [], rng.standard_normal((m, n)) * mask
        for X in (sparse.csr_array(values), values):
            calls = partial(chosen, X), partial(forced, X, -1), partial(forced, X, np.inf)
            (time, *others), _ = measure.race(*calls, budget=1.0)
            cells += [time, f"{time / min(others):.2f}"]
        measure.row(name, *cells)


def kernels():
    measure.header("Vector FMA instructions in the assembly", "kernel", "count")
    hot = sparse_kernels.add_gram, product._tiles, plain.multiply_sparse, plain.multiply_dense
    for kernel in hot:
        compiled = jit.compile_kernel(kernel.__wrapped__, cache=False)
        assembly = compiled.inspect_asm(compiled.signatures[0])
        measure.row(
            f"`{kernel.__name__}`", len(re.findall(r"vfn?m(?:add|sub)\d+pd|fml[as]", assembly))
        )

    def fill(shape):
        out = np.empty(shape)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda part: part.fill(1), np.array_split(out, os.cpu_count())))
        return out

    tall, dense, A = workloads.tall(), workloads.dense(), np.ones((3000, 3000))
    calls = [LocalRows(Reader(X)).moments for X in (tall, dense)]
    calls += [partial(fit(tall).transform, tall), partial(fill, tall.shape), lambda: A @ A]
    (sparse_gram, dense_gram, transform, filling, gemm), _ = measure.race(*calls)
    peak = len(A) ** 3 / gemm  # Multiply-adds a second.
    lengths = np.diff(tall.indptr)
    sparse_terms, dense_terms = lengths @ (lengths + 1.0) / 2, dense.size * (dense.shape[1] + 1) / 2
    measure.header("Share of the machine's limit", "stage", "seconds", "limit", "share")
    for name, time, operations in (
        ("Gram matrix of tall, 12 operations a term", sparse_gram, 12 * sparse_terms),
        ("Gram matrix of dense, 4 operations a term", dense_gram, 4 * dense_terms),
    ):
        limit = f"DGEMM, {peak / 1e9:.0f}e9 operations a second"
        measure.row(name, time, limit, f"{operations / time / peak:.0%}")
    measure.row(
        "`transform` of tall", transform, "filling a new array", f"{filling / transform:.0%}"
    )
