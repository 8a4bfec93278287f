"""The network kind: its problem, its local moves."""
