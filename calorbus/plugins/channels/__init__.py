"""Maps an instrument's raw channels to cells' fields, the same way for live instruments and for their log files.

A source's settings hold a list of `Channel` or of `Grating`. It builds a `SensorMap` from that list, takes its cells
and streams from the map, and passes one column of readings for each sensor to `SensorMap.convert`.
"""

from calorbus.plugins.channels.channel import Channel
from calorbus.plugins.channels.grating import Grating, GratingCalibration, check_windows, peaks_in_windows
from calorbus.plugins.channels.sensor import Sensor
from calorbus.plugins.channels.sensor_map import SensorMap

__all__ = ["Channel", "Grating", "GratingCalibration", "Sensor", "SensorMap", "check_windows", "peaks_in_windows"]
