"""Fit rows that never sit in memory together: batch by batch, and then with Dask."""

import pickle

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from sksqr import QRLeastSquares

ROWS, COLUMNS, BATCHES = 50_000, 40, 20
TRUTH = np.arange(COLUMNS)


def load(i):
    """Stand in for reading batch i from a file."""
    rng = np.random.default_rng(i)
    X = sparse.random(ROWS, COLUMNS, density=0.05, format="csr", random_state=rng)
    return X, X @ TRUTH + rng.standard_normal(ROWS)


streamed = QRLeastSquares()
for i in range(BATCHES):
    streamed.partial_fit(*load(i))
    streamed = pickle.loads(saved := pickle.dumps(streamed))  # It can stop and resume at any time.
    if i % 5 == 4:
        error = np.abs(streamed.coef_ - TRUTH).max()
        print(f"{(i + 1) * ROWS:>9,} rows: error {error:.3f}, model {len(saved):,} bytes")

batches = [dask.delayed(load)(i) for i in range(BATCHES)]
X = da.concatenate([da.from_delayed(batch[0], (ROWS, COLUMNS), float) for batch in batches])
y = da.concatenate([da.from_delayed(batch[1], (ROWS,), float) for batch in batches])
distributed = QRLeastSquares().fit(X, y)
print(f"Dask differs from the stream by {np.abs(distributed.coef_ - streamed.coef_).max():.0e}")
print("Predictions are lazy:", distributed.predict(X))
