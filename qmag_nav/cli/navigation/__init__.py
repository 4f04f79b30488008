"""The commands that find a position, or predict its error."""
