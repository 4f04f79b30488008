# All that a vector head measured in one window.

std_msgs/Header header        # stamp: the middle of the window; frame_id: the head's name
uint32 window
string status                 # ok, or why not
bool valid                    # if false, field, total and temperature must not be used

geometry_msgs/Vector3 field   # along the edges of the diamond's cell, T
float64[9] field_covariance   # row by row, T^2
float64 total                 # the size of field, T
float64 total_variance        # T^2
float64 calibration_variance  # the part of that which is the calibration's, T^2
float64 temperature           # of the diamond, degrees Celsius
float64 temperature_variance  # K^2

bool locked                   # if true, the values before calibration are good
geometry_msgs/Vector3 raw_field
float64 raw_variance          # of the size of raw_field, T^2
float64 raw_temperature
