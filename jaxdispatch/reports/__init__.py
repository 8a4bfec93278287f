"""Wording, figures and the page."""
