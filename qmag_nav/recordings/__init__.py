"""Recordings as inputs: logs, surveys, base stations and calibration flights."""
