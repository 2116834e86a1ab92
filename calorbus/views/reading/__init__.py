"""Reads a cell's stored results for the pages: each row once, and in bounded memory."""
