"""The commands that fit a calibration."""
