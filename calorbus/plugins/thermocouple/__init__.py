"""Scanners and modules that read thermocouples and other small voltages."""
