"""Several vehicles that feed one localizer: the leader's side, and a follower's."""
