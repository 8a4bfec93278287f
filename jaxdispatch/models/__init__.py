"""The physics, each equation once. It knows nothing of search."""
