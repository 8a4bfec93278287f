"""The commitment kind: its problem, its local moves and its lower bound."""
