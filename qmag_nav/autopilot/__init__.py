"""The MAVLink link to ArduPilot or PX4, with no ROS: air data and fixes in, positions out."""
