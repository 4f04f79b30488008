"""Playing a bag through the nodes."""
