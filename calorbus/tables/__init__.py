"""Delimited text as people save it."""

from calorbus.tables.small import read_table

__all__ = ["read_table"]
