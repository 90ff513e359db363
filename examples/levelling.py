"""Adjust four surveys of one levelling network with one factor, and map how the ground sinks."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

from sksqr.linalg import qr_factor

SIDE, NOISE, YEARS = 40, 1.0, (0, 2, 5, 10)  # Benchmarks along a side, and millimetres a line.

# Each row of X is one line of the survey: the height of a benchmark less that of its neighbour.
step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(SIDE - 1, SIDE))
same = sparse.eye_array(SIDE)
X = sparse.vstack([sparse.kron(same, step), sparse.kron(step, same)], format="csr")

factor = qr_factor(X)
print(f"{X.shape[0]} lines between {X.shape[1]} benchmarks have rank {factor.rank}.")
print(f"R has {factor.R.nnz:,} entries.")
# Differences cannot tell a common rise of all heights, and that is the null space.
(datum,) = factor.null_space().toarray().T

rng = np.random.default_rng(0)
north, east = np.indices((SIDE, SIDE)).reshape(2, -1) / SIDE
terrain = 20_000 * np.sin(3 * east) * np.cos(2 * north)
sinking = -4 * np.exp(-((east - 0.6) ** 2 + (north - 0.45) ** 2) / 0.04)  # Each year.

heights = {}
for year in YEARS:
    differences = X @ (terrain + year * sinking) + rng.normal(0, NOISE, X.shape[0])
    x = factor.solve(differences)
    heights[year] = x - datum * x[0] / datum[0]  # Take the first benchmark for stable.
    noise = np.linalg.norm(X @ x - differences) / np.sqrt(X.shape[0] - factor.rank)
    print(f"Year {year:2}: the misclosures show a noise of {noise:.2f} mm (truly {NOISE:.0f}).")

figure, panels = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained", sharey=True)
for axes, year in zip(panels, YEARS[1:], strict=True):
    change = (heights[year] - heights[0]).reshape(SIDE, SIDE)
    image = axes.imshow(change, origin="lower", cmap="RdBu", vmin=-40, vmax=40)
    axes.set(title=f"After {year} years", xlabel="east")
panels[0].set(ylabel="north")
figure.colorbar(image, ax=panels, label="change in height (mm)")
figure.savefig("levelling.png")
print("Wrote levelling.png")
