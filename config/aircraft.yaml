# A simulated aircraft that banks and sways, with a drifting INS and one vector NV head.
/**:
  ros__parameters:
    sensors: [head]
    head:
      preset: ensemble
    estimator:
      budget_s: 0.1
    simulation:
      scenario: aircraft
