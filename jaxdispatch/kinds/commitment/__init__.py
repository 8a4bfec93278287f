"""The commitment kind."""
