"""Gathers parts into pages, and pages into HTML: the report, and what the live page shares with it."""
