"""Cyclers. calorbus only reads them."""
