"""The dispatch kind: its problem, its local moves and its lower bound."""
