"""`lstsq` and `qr_factor`: a fit without an estimator. `sksqr.linalg` is their public face."""
