"""Which nodes to start, and the launch actions that start them."""
