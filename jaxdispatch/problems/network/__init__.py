"""The network kind: its problem and its local moves."""
