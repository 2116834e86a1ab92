"""One open-circuit voltage for each cycle, from its own voltages and from what measured it better."""
