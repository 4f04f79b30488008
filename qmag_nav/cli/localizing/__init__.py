"""The parts of `qmag-nav localize`."""
