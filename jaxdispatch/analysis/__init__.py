"""Measures of fronts."""
