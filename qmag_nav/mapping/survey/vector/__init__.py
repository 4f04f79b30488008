"""The three components of a survey: whether to trust them, the compass's errors, and the grid."""
