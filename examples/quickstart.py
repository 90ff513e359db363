"""Orthogonalise a sparse design matrix, and solve least squares on it."""

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sksqr import QRLeastSquares, ShiftedCholeskyQR

rng = np.random.default_rng(0)
X = OneHotEncoder().fit_transform(rng.integers(20, size=(100_000, 3)))  # Sparse, 60 columns.
y = X @ rng.standard_normal(60) + 0.1 * rng.standard_normal(100_000)

qr = ShiftedCholeskyQR().fit(X)
Q = qr.transform(X)
print(f"X is {X.shape[0]:,} x {X.shape[1]} and has rank {qr.rank_}")
print(f"largest entry of Q'Q - I: {np.abs(Q.T @ Q - np.eye(qr.rank_)).max():.0e}")
print(f"largest entry of QR - X:  {np.abs(Q @ qr.R_ - X.toarray()).max():.0e}")

# reg_covar keeps Ridge's penalty at work, which protects the predictions for unusual new rows.
whitener = ShiftedCholeskyQR(with_mean=True, whiten=True, reg_covar=0.1)
pipeline = make_pipeline(whitener, Ridge()).fit(X, y)
print(f"R^2 of Ridge on Q:        {pipeline.score(X, y):.4f}")

model = QRLeastSquares().fit(X, y)
print(f"R^2 of least squares:     {model.score(X, y):.4f}")
print(f"noise, truly 0.1:         {model.residual_std_:.4f}")
