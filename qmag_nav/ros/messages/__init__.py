"""Estimates and requests as ROS messages."""
