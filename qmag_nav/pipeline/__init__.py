"""The path from input to estimate, the same in the ROS nodes and offline."""
