"""Estimating a displacement field, warping by it, and the solver that does both."""
