"""Iterative solvers. They know nothing of MRI."""
