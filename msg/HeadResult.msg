# One batch of a vector head's shots, as it was played, and its counts.
# A head's estimator runs in its driver's process, so there is no request.

std_msgs/Header header        # stamp: the end of the batch; frame_id: the head's name
uint32 window                 # the batches of one window make one HeadEstimate

uint8[] axis                  # NV axis of each setting, 1 to 4
int8[] transition             # +1 or -1: from m_s = 0 to this level
float64[] drive               # frequency of the pulses, Hz
float64[] tau                 # free precession time, s
float64[] phase               # of the second pulse, rad
uint32[] repetitions
uint64[] counts               # shots with outcome 0, or photons counted

builtin_interfaces/Time start # when sensing began
