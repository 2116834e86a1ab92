"""Interrogators of fibre Bragg gratings."""
