"""A vector head: four NV axes and both transitions, in a bias field."""
