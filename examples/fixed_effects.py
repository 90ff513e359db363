"""Fit a wage panel with worker and year effects, print its table, and plot the intervals."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sksqr import QRLeastSquares
from sksqr.inference import summary

# 3000 workers for 10 years. Half of them are trained in year 5, which pays a little more each year.
rng = np.random.default_rng(0)
worker, year = np.divmod(np.arange(30_000), 10)
frame = pd.DataFrame({"worker": worker, "year": year, "school": rng.integers(9, 19, 3000)[worker]})
years = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9])  # Year 4 is the baseline.
events = [f"trained, year {each}" for each in years]
frame[events] = 1.0 * (worker % 2)[:, None] * (year[:, None] == years)
truth = 0.02 * np.maximum(years - 4, 0)
drift = rng.normal(0, 0.1, (3000, 10)).cumsum(axis=1).ravel()  # A worker's luck lasts.
wage = frame[events] @ truth + 0.08 * frame["school"] + 0.01 * year + drift

columns = make_column_transformer(
    (OneHotEncoder(), ["worker", "year"]), ("passthrough", [*events, "school"])
)
model = make_pipeline(columns, QRLeastSquares()).fit(frame, wage)
clustered = summary(
    model, frame, wage, columns=[*events, "school"], cov_type="cluster", groups=frame["worker"]
)
print(clustered)

figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
tables = {"clustered by worker": clustered, "classical": summary(model, columns=events)}
for offset, (label, table) in zip((-0.08, 0.08), tables.items(), strict=True):
    rows = table.to_frame().loc[events]
    axes.errorbar(years + offset, rows["coef"], rows["high"] - rows["coef"], fmt="o", label=label)
axes.plot(years, truth, "k--", label="truth")
axes.set(xlabel="year", ylabel="effect on the log wage", title="Estimates with 95% intervals")
axes.legend(loc="upper left")
figure.savefig("fixed_effects.png")
print("Wrote fixed_effects.png")
