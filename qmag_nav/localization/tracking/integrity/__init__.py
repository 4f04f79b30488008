"""What may be promised of the posterior. Nothing here edits it."""
