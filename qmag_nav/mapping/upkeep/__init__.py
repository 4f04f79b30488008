"""A map over the years: where it is stale, its updates, and its move into another frame."""
