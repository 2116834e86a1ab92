"""The main loop of each kind of process."""
