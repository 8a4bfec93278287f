"""Solvers that know the structure of a problem."""
