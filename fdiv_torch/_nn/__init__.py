"""Optimiser and parameter helpers that `solvers` and `learning` share. Private."""
