"""`qmag-nav map`."""
