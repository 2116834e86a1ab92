"""Turns finished files and frames into a campaign: for `calorbus analyze`, and for `calorbus.analyze` in Python."""
