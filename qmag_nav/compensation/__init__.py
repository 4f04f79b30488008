"""The vehicle's own field: fitted to manoeuvres, and taken out of readings."""
