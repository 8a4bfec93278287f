"""The functions that the package exports; each joins a case, a search and its files."""
