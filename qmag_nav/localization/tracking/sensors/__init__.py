"""Any set of sensors: which are matched together, what each adds, and which are at fault."""
