"""Fit a sparse spline basis, and draw the fit with its confidence band."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from sksqr import QRLeastSquares

rng = np.random.default_rng(0)
x = 10 * rng.beta(1.2, 2.5, (200, 1))
y = np.sin(x[:, 0]) + rng.normal(0, 0.4, 200)

splines = SplineTransformer(n_knots=6, sparse_output=True)
pipeline = make_pipeline(splines, model := QRLeastSquares(fit_intercept=False)).fit(x, y)
print(f"Noise {model.residual_std_:.3f} (truly 0.4) on {model.df_resid_} degrees of freedom")
for i, (coef, stderr) in enumerate(zip(model.coef_, model.coef_stderr_, strict=True)):
    print(f"spline {i}: {coef:7.3f} +/- {stderr:.3f}")

grid = np.linspace(x.min(), x.max(), 200)
mean, stderr = pipeline.predict(grid[:, None], return_std=True)
half_width = stats.t.ppf(0.975, model.df_resid_) * stderr

figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.plot(x, y, ".", color="silver", label="data")
axes.plot(grid, np.sin(grid), "k--", label="truth")
axes.plot(grid, mean, label="fit")
axes.fill_between(grid, mean - half_width, mean + half_width, alpha=0.3, label="95% band")
axes.set(xlabel="x", ylabel="y", title="The band widens where the data thins out")
axes.legend(loc="lower left")
figure.savefig("standard_errors.png")
print("Wrote standard_errors.png")
