"""Lagrangian relaxation of a commitment."""
