"""Errors, leverage and aliases of a fitted model. `sksqr.inference` is their public face."""
