rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data:
    written_by: qmag_nav
  duration:
    nanoseconds: 302000046
  files:
  - duration:
      nanoseconds: 302000046
    message_count: 15
    path: estimates_sqlite3.db3
    starting_time:
      nanoseconds_since_epoch: 1748772000000000000
  message_count: 15
  relative_file_paths:
  - estimates_sqlite3.db3
  ros_distro: rosbags
  starting_time:
    nanoseconds_since_epoch: 1748772000000000000
  storage_identifier: sqlite3
  topics_with_message_count:
  - message_count: 7
    topic_metadata:
      name: /qmag/odom
      offered_qos_profiles: ''
      serialization_format: cdr
      type: nav_msgs/msg/Odometry
      type_description_hash: 
        RIHS01_3cc97dc7fb7502f8714462c526d369e35b603cfc34d946e3f2eda2766dfec6e0
  - message_count: 4
    topic_metadata:
      name: /qmag/ground_truth
      offered_qos_profiles: ''
      serialization_format: cdr
      type: geometry_msgs/msg/PoseStamped
      type_description_hash: 
        RIHS01_10f3786d7d40fd2b54367835614bff85d4ad3b5dab62bf8bca0cc232d73b4cd8
  - message_count: 4
    topic_metadata:
      name: /qmag/field_estimates
      offered_qos_profiles: ''
      serialization_format: cdr
      type: qmag_nav/msg/FieldEstimateArray
      type_description_hash: 
        RIHS01_b59989d3ad80031ace455c7a7bdde444c8da7feb87a686381997e99a8b11e277
  version: 8
