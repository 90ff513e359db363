"""The mathematics: shift rules, rank, the driver and the solvers. No layouts, no scikit-learn."""
