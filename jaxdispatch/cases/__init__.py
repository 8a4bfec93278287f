"""The case format and its readers. NumPy on the host; nothing here imports JAX."""
