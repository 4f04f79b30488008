"""Frames, rotations and the core field: the Earth, with no map."""
