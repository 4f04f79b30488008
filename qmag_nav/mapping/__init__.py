"""What makes a map: a survey's gridding, and a drive's loop closure."""
