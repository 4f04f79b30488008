# What the localizer promises of one vehicle's place, for one reading. What is not known is NaN.

uint8 SEARCHING=0  # the states of MatchStatus
uint8 AMBIGUOUS=1
uint8 LOCKED=2     # only this is a promise
uint8 LOST=3

std_msgs/Header header    # as that of the reading's MatchStatus
string child_frame_id     # the base frame of the vehicle that it speaks of
uint8 state

# The horizontal radius about the estimate that holds the truth, m. It is NaN with no lock, unless
# only the alert limit has withdrawn the lock.
float64 protection_level
float64 alert_limit       # a larger protection level withdraws the lock, m; infinite if none is set
float64 integrity_risk    # the probability that the truth lies outside the protection level
