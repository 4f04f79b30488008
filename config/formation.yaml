# Four simulated vehicles on the corners of a map cell, with an NV sensor each. They feed the
# leader's localizer; docs/formation.md has the topics.
/**:
  ros__parameters:
    sensors: [sensor]
    formation:
      followers: [two, three, four]  # under the leader's namespace
    estimator:
      budget_s: 0.2
    simulation:
      scenario: formation
