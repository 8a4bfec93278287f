"""What a case holds, and the checks of its fields. No files and no JAX."""
