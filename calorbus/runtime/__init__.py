"""Runs a campaign: reads its file, finds plugins, aligns streams, and supervises the processes."""
