"""Genes, their repair and their score. A problem does not know how it is searched."""
