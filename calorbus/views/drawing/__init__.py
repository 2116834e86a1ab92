"""Turns rows into figures, as the plugins' panels describe them."""
