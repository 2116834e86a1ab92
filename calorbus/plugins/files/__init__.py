"""The `file` source: cycler and logger files, finished or still growing."""
