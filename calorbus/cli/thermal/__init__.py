"""`calorbus calibrate thermal`: the data, the calibration, and how it is shown."""
