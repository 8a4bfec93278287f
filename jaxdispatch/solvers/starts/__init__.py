"""The default solver's first guesses."""
