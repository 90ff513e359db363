"""The paper: shift rules, the driver and the rank test, on a dense triangle or a tree."""
