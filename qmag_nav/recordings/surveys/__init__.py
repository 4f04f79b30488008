"""Survey files and bags."""
