"""The network kind."""
