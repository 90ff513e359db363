"""The paper: shift rules, the driver and the rank test, on a dense Gram matrix."""
