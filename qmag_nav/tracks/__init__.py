"""Tracks as files, and their errors against a reference."""
