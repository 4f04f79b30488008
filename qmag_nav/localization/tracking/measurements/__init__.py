"""The measurements: each gives its innovation, H and R."""
