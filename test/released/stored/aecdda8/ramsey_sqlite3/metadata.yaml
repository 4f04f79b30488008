rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data:
    written_by: qmag_nav
  duration:
    nanoseconds: 299999952
  files:
  - duration:
      nanoseconds: 299999952
    message_count: 92
    path: ramsey_sqlite3.db3
    starting_time:
      nanoseconds_since_epoch: 1748772000000000000
  message_count: 92
  relative_file_paths:
  - ramsey_sqlite3.db3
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
  - message_count: 81
    topic_metadata:
      name: /qmag/ramsey/result
      offered_qos_profiles: ''
      serialization_format: cdr
      type: qmag_nav/msg/RamseyResult
      type_description_hash: 
        RIHS01_60bbbc9817bf484b1438e995156be588f619a20f0225cbe3af200f5ced6b106f
  version: 8
