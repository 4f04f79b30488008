"""Users' delimited tables, however they were saved."""
