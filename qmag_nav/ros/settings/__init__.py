"""The nodes' settings, as ROS parameters and in files."""
