"""Fit a wide panel whose rows never sit in memory together: batch by batch, and with Dask."""

import pickle

import dask
import dask.array as da
import numpy as np
from scipy import sparse
from sklearn.preprocessing import OneHotEncoder

from sksqr import QRLeastSquares

ROWS, SHOPS, WEEKS = 50_000, 30_000, 20
COLUMNS = SHOPS + WEEKS + 1
# List the levels beforehand, so that all batches have the same columns.
encoder = OneHotEncoder(categories=[range(SHOPS), range(WEEKS)]).fit([[0, 0]])


def load(week):
    """Stand in for reading a week's sales from a file. The slope on the price is -2."""
    rng = np.random.default_rng(week)
    shop = rng.integers(SHOPS, size=ROWS)
    price = np.sin(shop) + rng.standard_normal(ROWS)
    dummies = encoder.transform(np.column_stack([shop, np.full(ROWS, week)]))
    X = sparse.hstack([dummies, price[:, None]], format="csr")
    return X, 3 * np.sin(shop) + week / 10 - 2 * price + rng.standard_normal(ROWS)


streamed = QRLeastSquares()
for week in range(WEEKS):
    streamed.partial_fit(*load(week))
    if week % 5 == 4:
        streamed = pickle.loads(pickle.dumps(streamed))  # It can stop and resume at any time.
        error = abs(streamed.coef_[-1] + 2)  # Only reading a result makes it solve.
        print(f"{(week + 1) * ROWS:>9,} rows: error {error:.4f}, rank {streamed.rank_:,}")

batches = [dask.delayed(load)(week) for week in range(WEEKS)]
X = da.concatenate([da.from_delayed(batch[0], (ROWS, COLUMNS), float) for batch in batches])
y = da.concatenate([da.from_delayed(batch[1], (ROWS,), float) for batch in batches])
distributed = QRLeastSquares().fit(X, y)
print(f"Dask differs from the stream by {np.abs(distributed.coef_ - streamed.coef_).max():.0e}")
print("Predictions are lazy:", distributed.predict(X))
