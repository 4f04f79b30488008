"""From the readings of a survey to a map with a band of uncertainty."""
