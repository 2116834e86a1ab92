"""Heat-flux sensors. Any logger of small voltages can read them."""
