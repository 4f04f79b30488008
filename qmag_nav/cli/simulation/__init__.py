"""The commands that simulate a journey."""
