"""The `Problem` interface and its kinds."""
