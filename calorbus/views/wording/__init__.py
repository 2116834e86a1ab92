"""Puts results into words: the verdict, what is missing and why, and the names of fields."""
