"""The default solver's local moves."""
