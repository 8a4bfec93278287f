"""Results, sweeps and comparisons as data, and their folders. No drawing."""
