"""A map with no survey: loops found from the field, and closed in a pose graph."""
