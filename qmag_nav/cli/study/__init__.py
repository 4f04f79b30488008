"""`qmag-nav study`."""
