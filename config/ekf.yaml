# robot_localization's two filters, for fusion.launch.py. Values under the same names in your
# params_file replace these. The frames come from map_frame, odom_frame and base_frame.
# Each list is: x y z, roll pitch yaw, their six rates, and three accelerations.

# Follows the odometry, and publishes odom -> base_link.
/**/ekf_odom:
  ros__parameters:
    frequency: 50.0
    sensor_timeout: 1.0e+6  # with no odometry, fall silent instead of coasting
    two_d_mode: false
    publish_tf: true
    odom0: fusion/odometry  # the feeder's copy of `odom`, in a form that the filter can take
    odom0_config: [true, true, true,     true, true, true,
                   true, true, true,     true, true, true,     false, false, false]
    odom0_differential: false
    odom0_queue_size: 200
    # Large, so that the frame stays the odometry's own, even if its twist is left empty.
    process_noise_covariance: [1.0e+6, 1.0e+6, 1.0e+6,   100.0, 100.0, 100.0,
                               100.0, 100.0, 100.0,      10.0, 10.0, 10.0,      0.0, 0.0, 0.0]
    initial_estimate_covariance: [1.0e+12, 1.0e+12, 1.0e+12,   10.0, 10.0, 10.0,
                                  1.0e+4, 1.0e+4, 1.0e+4,      10.0, 10.0, 10.0,
                                  1.0e-9, 1.0e-9, 1.0e-9]

# Adds the fixes, and publishes odometry/global and map -> odom. Its inputs come from the feeder.
/**/ekf_map:
  ros__parameters:
    frequency: 50.0
    sensor_timeout: 1.0e+6
    two_d_mode: false
    publish_tf: true
    smooth_lagged_data: true  # a fix may arrive after motion that is stamped later
    history_length: 10.0
    # Rates in the vehicle's axes, so the heading of the odom frame does not matter. The place
    # and heading in these messages have no weight, and only keep an empty filter off the origin.
    odom0: fusion/motion
    odom0_config: [true, true, true,     true, true, true,
                   true, true, true,     true, true, true,     false, false, false]
    odom0_differential: false
    odom0_queue_size: 200
    # No rejection threshold: it would lock out a distant fix, and only locked poses come here.
    pose0: fusion/pose
    pose0_config: [true, true, true,     false, false, true,
                   false, false, false,  false, false, false,  false, false, false]
    pose0_differential: false
    pose0_relative: false
    pose0_queue_size: 50
    # The rates are taken as given, and their variances carry all the growth in x, y and yaw.
    # That suits a robot in a hall and an aircraft alike. z is never claimed to be known.
    process_noise_covariance: [0.0, 0.0, 1.0e+4,         1.0, 1.0, 0.0,
                               1.0e+9, 1.0e+9, 1.0e+9,   1.0e+5, 1.0e+5, 1.0e+5,   0.0, 0.0, 0.0]
    # The first fix may be anywhere on Earth.
    initial_estimate_covariance: [1.0e+14, 1.0e+14, 1.0e+14,   10.0, 10.0, 1.0e+4,
                                  1.0e+12, 1.0e+12, 1.0e+12,   1.0e+6, 1.0e+6, 1.0e+6,
                                  1.0e-9, 1.0e-9, 1.0e-9]
