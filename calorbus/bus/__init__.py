"""Numbered rows, moved and kept exactly once. Knows nothing of batteries."""
