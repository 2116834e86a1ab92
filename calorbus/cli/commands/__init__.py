"""One module for each command; it adds itself to `calorbus.cli.app.app`."""
