"""The files of a bag, read as far as they reached the disk and never changed."""
