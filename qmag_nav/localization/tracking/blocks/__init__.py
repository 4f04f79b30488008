"""The state blocks: each gives its prior, F and Q."""
