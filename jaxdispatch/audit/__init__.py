"""What `check` does: every rule once more, in plain NumPy and apart from the search."""
