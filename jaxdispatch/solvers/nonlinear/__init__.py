"""Programmes for Ipopt on the host, assembled from parts: units, their costs, and a network."""
