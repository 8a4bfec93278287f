"""Algorithms, assembled from operators. They know nothing of power systems."""
