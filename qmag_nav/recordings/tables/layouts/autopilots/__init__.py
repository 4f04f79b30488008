"""The logs of autopilots, each read into a `Flight`, which gives the table."""
