"""What a case holds, and the checks that all kinds share. No files and no JAX."""
