"""Dask on a local cluster of worker processes, beside the cost formulas of docs/performance.md."""

import functools
import math
import pickle
import time
import timeit
from typing import NamedTuple
from unittest import mock

import dask
import dask.array as da
import numpy as np
from distributed import Client, wait
from scipy import sparse
from threadpoolctl import threadpool_limits

from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr._fit import reading
from sksqr._fit.data import read
from sksqr._input.dispatch import check_input, open_rows
from sksqr._kernels.dd import DD
from sksqr._rows.dask import Chunks
from sksqr._rows.local import LocalRows
from sksqr._rows.reader import Reader
from sksqr._runtime import threads
from sksqr._runtime.log import SILENT
from sksqr._solve.options import Options

import measure
import workloads
from exact import relative_error

CHUNK, COLUMNS, WORKERS = 1_000_000, 200, 2
LEVELS = 90_000, 9_990, 10  # People, firms and years.
SLOPES = np.array([1.0, -2.0])
OPTIONS = {"host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": None}


def lazy_tall(rows):
    """Return a lazy matrix like "tall", whose chunks are made as they are needed."""
    make = dask.delayed(workloads.scattered)
    chunks = [make(CHUNK, COLUMNS, 8, seed) for seed in range(rows // CHUNK)]
    return da.concatenate([da.from_delayed(chunk, (CHUNK, COLUMNS), float) for chunk in chunks])


def squares_along(X, v):
    return np.square(X @ v).sum().reshape(1, 1)


@functools.cache
def careers():
    return workloads.movers(*LEVELS).codes


def payments(seed):
    """Return rows for person-years drawn at random, so that each chunk touches most levels."""
    rng = np.random.default_rng([1, seed])
    person, firm, year = codes = careers()[rng.integers(len(careers()), size=CHUNK)].T
    # The covariates go with the effects, so the slopes are wrong unless those are taken out.
    effects = np.sin(person) + np.cos(firm) + year / 10
    covariates = rng.standard_normal((CHUNK, 2)) + effects[:, None]
    X = sparse.hstack([workloads.indicators(codes, LEVELS), sparse.csr_array(covariates)], "csr")
    return X, covariates @ SLOPES + effects + rng.standard_normal(CHUNK)


def generated(load, count, width):
    """Return a lazy X and y, whose chunks are made as they are needed."""
    pairs = [dask.delayed(load)(seed) for seed in range(count)]
    return [
        da.concatenate([da.from_delayed(pair[i], shape, float) for pair in pairs])
        for i, shape in enumerate([(CHUNK, width), (CHUNK,)])
    ]


class Costs(NamedTuple):
    """Of one chunk on a worker: seconds for the first pass and a later one, and megabytes."""

    first: float
    later: float
    gram: float
    peak: float


def costs_of_a_chunk(load):
    def rows():
        X, y = load(0)
        return open_rows(check_input(X), y, None, 1, SILENT)

    with threads.serial():
        earlier = read(rows(), Options())
        Z = DD.of(np.ones((earlier.n_design, 1)))
        calls = [
            lambda: reading.add(earlier, read(rows(), Options())),
            lambda: rows().residuals(Z, earlier.exponents, np.arange(1)),
        ]
        calls[1]()  # Load its kernels.
        times = [timeit.timeit(call, number=3) / 3 for call in calls]
        measure.peak_megabytes(calls[0])
    return Costs(*times, earlier.__sizeof__() / 1e6, measure.megabytes("VmHWM"))


def bytes_sent(dask_worker):
    return dask_worker.transfer_outgoing_bytes_total


def fit_beside_prediction(name, load, count):
    X, y = load(0)
    QRLeastSquares(solver="direct").fit(X, y)  # Load the kernels.
    with Client(n_workers=WORKERS, memory_limit="2GB", **OPTIONS) as client:
        QRLeastSquares().fit(*generated(load, 2 * WORKERS, X.shape[1]))
        # All workers at once, as in the fit.
        runs = [
            client.submit(costs_of_a_chunk, load, workers=w, pure=False) for w in client.ncores()
        ]
        chunk = Costs(*np.mean(client.gather(runs), axis=0))
        before, start = sum(client.run(bytes_sent).values()), time.perf_counter()
        with mock.patch.object(Chunks, "sum", autospec=True, side_effect=Chunks.sum) as passes:
            model = QRLeastSquares().fit(*generated(load, count, X.shape[1]))
        seconds, p = time.perf_counter() - start, passes.call_count
        moved = (sum(client.run(bytes_sent).values()) - before) / 1e6
        peak = max(client.run(measure.megabytes, "VmHWM").values())
    label = f"{name}, {count * CHUNK:,}×{X.shape[1]:,}"
    measure.row(
        label, "one chunk", f"{chunk.first:.2f}, {chunk.later:.2f}", chunk.gram, round(chunk.peak)
    )
    measure.row(
        "",
        f"predicted for p = {p}",
        count * (chunk.first + (p - 1) * chunk.later) / WORKERS,
        round(count * chunk.gram * (1 - 1 / WORKERS)),
        round(chunk.peak + chunk.gram * math.log2(count)),
    )
    measure.row("", "measured", seconds, round(moved), round(peak))
    return model


def wide(count=100):
    columns = "workload", "", "seconds", "MB moved", "worker's peak (MB)"
    measure.header("Fixed effects on two workers of 2 GB", *columns)
    model = fit_beside_prediction("payments", payments, count)
    print(f"\nThe rank is {model.rank_:,}.")
    for planted, slope, error in zip(
        SLOPES, model.coef_[-2:], model.coef_stderr_[-2:], strict=True
    ):
        print(f"Planted {planted:g}; the 95% interval is {slope:.5f} ± {1.96 * error:.5f}.")


def narrow():
    with Client(n_workers=WORKERS, memory_limit="2GB", **OPTIONS) as client:
        ShiftedCholeskyQR().fit(lazy_tall(4 * CHUNK))  # Load the kernels.
        X = workloads.scattered(CHUNK, COLUMNS, 8)
        with threadpool_limits(1):
            (reading,), (moments,) = measure.race(LocalRows(Reader(X)).moments)
        size = len(pickle.dumps(moments))
        print(
            f"\nOne thread reads a chunk in {reading:.3f} s. Its Gram matrix takes {size:,} bytes."
        )

        columns = (
            "rows",
            "`fit` (s)",
            "making the chunks (s)",
            "predicted",
            "MB between workers",
            "at most",
        )
        measure.header("Sparse chunks on two workers", *columns, "worker's peak (MB)", "error")
        for rows in (10 * CHUNK, 100 * CHUNK):
            before, start = sum(client.run(bytes_sent).values()), time.perf_counter()
            model = ShiftedCholeskyQR().fit(lazy_tall(rows))
            seconds = time.perf_counter() - start
            moved = sum(client.run(bytes_sent).values()) - before
            peak = max(client.run(measure.megabytes, "VmHWM").values())
            count, v = rows // CHUNK, np.ones(COLUMNS)
            sums = lazy_tall(rows).map_blocks(squares_along, v, chunks=(1, 1), dtype=float)
            start, squares = time.perf_counter(), sums.sum().compute()
            making = time.perf_counter() - start
            error = f"{abs(np.square(model.R_ @ v).sum() / squares - 1):.0e}"
            predicted = making + count * reading / 2
            cells = seconds, making, predicted, moved / 1e6, count * size / 1e6, round(peak), error
            measure.row(f"{rows:,}", *cells)

    with Client(n_workers=WORKERS, memory_limit=0, **OPTIONS):
        X = da.random.default_rng(0).standard_normal((2_000_000, 100), chunks=(100_000, 100))
        wait(X := X.persist())
        G = (X.T @ X).compute()
        calls = lambda: ShiftedCholeskyQR().fit(X).R_, lambda: da.linalg.tsqr(X)[1].compute()
        times, results = measure.race(*calls, budget=15.0)
        columns = "`fit` (s)", "`tsqr`, R alone (s)", "times faster", "our error", "its error"
        measure.header("Dense 2,000,000×100 in the workers' memory", *columns)
        errors = (f"{relative_error(R.T @ R, G):.0e}" for R in results)
        measure.row(*times, times[1] / times[0], *errors)


def run():
    wide()
    narrow()
