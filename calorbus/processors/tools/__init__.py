"""Buffering that several processors share. Each gives the same result however its input is cut up."""
