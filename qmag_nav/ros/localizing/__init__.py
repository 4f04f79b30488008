"""The parts of the localizer node."""
