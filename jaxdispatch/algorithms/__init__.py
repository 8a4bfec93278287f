"""Algorithms, assembled from operators for any kind of problem."""
