"""Executes batches of seeds and settings on devices."""
