"""The nodes, and the parts that they share."""
