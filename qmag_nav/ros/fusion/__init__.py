"""What robot_localization is told."""
