rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data:
    written_by: qmag_nav
  duration:
    nanoseconds: 400000095
  files:
  - duration:
      nanoseconds: 400000095
    message_count: 41
    path: head_sqlite3.db3
    starting_time:
      nanoseconds_since_epoch: 1748772000000000000
  message_count: 41
  relative_file_paths:
  - head_sqlite3.db3
  ros_distro: rosbags
  starting_time:
    nanoseconds_since_epoch: 1748772000000000000
  storage_identifier: sqlite3
  topics_with_message_count:
  - message_count: 9
    topic_metadata:
      name: /qmag/odom
      offered_qos_profiles: ''
      serialization_format: cdr
      type: nav_msgs/msg/Odometry
      type_description_hash: 
        RIHS01_3cc97dc7fb7502f8714462c526d369e35b603cfc34d946e3f2eda2766dfec6e0
  - message_count: 5
    topic_metadata:
      name: /qmag/ground_truth
      offered_qos_profiles: ''
      serialization_format: cdr
      type: geometry_msgs/msg/PoseStamped
      type_description_hash: 
        RIHS01_10f3786d7d40fd2b54367835614bff85d4ad3b5dab62bf8bca0cc232d73b4cd8
  - message_count: 19
    topic_metadata:
      name: /qmag/head/result
      offered_qos_profiles: ''
      serialization_format: cdr
      type: qmag_nav/msg/HeadResult
      type_description_hash: 
        RIHS01_4d41fb836598260fa5bcc72f219580e45a81521c890dafa6107be5dfc76a2dcc
  - message_count: 3
    topic_metadata:
      name: /qmag/head/estimate
      offered_qos_profiles: ''
      serialization_format: cdr
      type: qmag_nav/msg/HeadEstimate
      type_description_hash: 
        RIHS01_da3a76cb1ebe23943a6c26030ece7d5179f36aa1a0fc9d8e36bdf8ad61c64d0f
  - message_count: 3
    topic_metadata:
      name: /qmag/field_estimates
      offered_qos_profiles: ''
      serialization_format: cdr
      type: qmag_nav/msg/FieldEstimateArray
      type_description_hash: 
        RIHS01_b59989d3ad80031ace455c7a7bdde444c8da7feb87a686381997e99a8b11e277
  - message_count: 2
    topic_metadata:
      name: /qmag/mag_vector
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/MagneticField
      type_description_hash: 
        RIHS01_e80f32f56a20486c9923008fc1a1db07bbb273cbbf6a5b3bfa00835ee00e4dff
  version: 8
