"""The physics, as pure kernels that know nothing of search."""
