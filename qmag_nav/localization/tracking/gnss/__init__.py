"""Satellite fixes: their errors and faults, the check on a drag, and the verdict on them."""
