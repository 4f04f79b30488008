"""Times as loggers write them: dates, times of day, epochs and counters."""
