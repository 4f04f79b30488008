"""Every constant of the tracker's model, with its origin. docs/tracking.md explains the model.

Lengths are in *resolutions* of the map unless a name says otherwise. The origins:
  fitted    by likelihood along the true paths of eight surveys (benchmarks/tracking/fit.py)
  physical  from what is known of devices and of the field
  policy    a choice of how much risk to take
  budget    a trade of accuracy against time; a finer value changes little
"""

import math
from typing import Any, NamedTuple

# The map's scales.
STEP = 0.9  # budget: travel whose readings are averaged into one piece of evidence
LEAST_STEP_CELLS = 2.2  # physical: what a grid shows within about two cells is aliased
SAME_SPOT = 0.05  # physical: in steps, within which the field is the same
SMOOTH_CELLS = 5.0  # policy: a map smoother than this is still read at a finer resolution

# The variance of the map's error that the map itself leads one to expect. Fitted.
ERROR_PER_DETAIL = 2.3  # times the square of the finest detail, plus the next three shares
SLOPE_SHARE = 0.0046  # of the squared change over one resolution: features lie out of place
NEARBY_SHARE = 0.145  # of the squared detail of the ground around
TYPICAL_SHARE = 0.14  # of the whole map's median: even smooth ground has some error
BAND_POWER = 0.41  # weight of a map's own uncertainty band, in a geometric mean with the above
WHITE_SHARE = 0.042  # share of it all that is new at every step
LEAST_BAND = 0.18  # least share of the band's variance: unsurveyed ground looks smooth

# How that error behaves along a path, and how fast it is learnt. Fitted.
ERROR_LENGTH = 0.63  # of its Matérn 3/2 correlation, at the start
LENGTH_LEARNING = 4.0  # gain of the gradient steps on its logarithm, over the steps seen
LEVELLING_SHARE = 0.002  # of its variance for each resolution, which lasts and joins the bias
SIZE_SPREAD = 1.5  # width of the heavy-tailed spread of its log variance about the usual one
SIZE_LEARNING = 3.85  # gain of the gradient steps on that usual one, over the steps seen
SIZE_KEPT = 0.575  # share of the last step's size that carries on; the rest is as usual
SIZE_JUMP = 0.6  # width of the heavy-tailed change in that logarithm from step to step
PRIOR_STEPS = 6.4  # steps of evidence that the expected size and length are worth
DETAIL_SIGMA = 0.43  # 1σ of the share of the map's finest detail that is real, about 1

# Policy, compared by likelihood on the same paths.
MEMORY = 100.0  # over which what was learnt of the map fades
NULL_SURPRISE = 0.1  # variance that is new in a step on a blank map, over the typical change²
NULL_ERROR = 0.5  # and over the square of the map's typical error
NULL_LEARNING = 0.5  # least gain on its size, which must follow the ground

# The map's features lie out of place together. Policy, set on the same surveys.
REGISTRATION = 0.65  # its 1σ, over the map's error by the field's change in a resolution
REGISTRATION_LENGTH = 4.0  # over which they are out of place together
LASTING_REGISTRATION = ((0.6, 0.95), (0.0, 1.6))  # that ratio, and the whole survey's 1σ at each

DISTURBED_WALK_NT = 80.0  # physical: 1σ change of the field in an hour of a severe storm
DISTURBED_LEVELLING = 10.0  # physical: badly levelled lines, as a factor on LEVELLING_SHARE


class Grade(NamedTuple):
    """A kind of odometry. Each error is a 1σ, and on one axis."""

    name: str
    priors: tuple[float, float]  # within its family: on a survey's map, and on a close one
    has_north: bool = True  # whether its axes start as east and north
    is_poor: bool = False  # kept as wide as by default, whatever a setting claims
    fastest_mps: float = math.inf  # far above this speed it is not met
    inertial_mps: float = 0.0  # velocity error that swings with Schuler's period, at any speed
    drift: float = 0.0  # or one that fades, as a factor on what the settings give
    memory: float = 1.0  # of either, as a factor on drift_time_s
    flow_mps: float = 0.0  # the wind or current that it does not see
    flow_s: float = 3600.0  # for which that lasts
    medium: str = ""  # what flows: "air" or "water"
    heading_deg: float = 0.0  # of its north
    turning: float = 0.0  # factor on heading_drift_deg
    scale: float = 1.0  # factor on drift_fraction
    scale_memory: float = 1.0  # factor on drift_time_s
    slip: float = 0.01  # of the position, for each resolution travelled

    def is_of(self, kind: str) -> bool:
        """Whether the setting `odometry` allows it."""
        return kind in ("auto", "ins" if self.has_north else "wheel", self.medium)


# Physical: a few times apart, from the best devices to the worst. Saved states count on the order.
_WHEELED: dict[str, Any] = {"has_north": False, "fastest_mps": 15.0}
_BY_COMPASS: dict[str, Any] = {"is_poor": True, "heading_deg": 2.0, "scale": 0.5}
_IN_AIR: dict[str, Any] = _BY_COMPASS | {"medium": "air"}
MEDIA = ("air", "water")
GRADES = {
    "navigation": Grade(
        "navigation-grade INS",
        (0.22, 0),
        inertial_mps=0.4,
        memory=2,
        heading_deg=0.01,
        scale=0.005,
        slip=0.001,
    ),
    "ordinary": Grade("ordinary INS", (0.47, 0.12), drift=1, heading_deg=0.15, scale=0.05),
    "poor": Grade("poor INS", (0.07, 0.16), drift=3.4, **_BY_COMPASS),
    "gusts": Grade("gusts", (0.08, 0), drift=0.5, flow_mps=4.0, flow_s=290, **_IN_AIR),
    "gyro-wheel": Grade("wheels with a gyro", (0.2, 0.2), turning=0.25, **_WHEELED),
    "wheel": Grade("wheels", (0.4, 0.4), turning=1, slip=0.02, **_WHEELED),
    "slipping-wheel": Grade(
        "slipping wheels or steps",
        (0.4, 0.4),
        is_poor=True,
        turning=4,
        scale=2.5,
        scale_memory=0.02,
        slip=0.05,
        **_WHEELED,
    ),
    "steps": Grade(
        "steps with a compass",
        (0, 0.7),
        is_poor=True,
        drift=5,
        memory=0.003,
        heading_deg=6,
        scale=5,
        scale_memory=0.2,
        slip=0.1,
    ),
    "tactical": Grade(
        "tactical INS",
        (0.07, 0),
        is_poor=True,
        inertial_mps=9.5,
        memory=0.5,
        heading_deg=0.5,
        scale=0.05,
    ),
    "doppler": Grade(
        "a Doppler log or camera", (0.03, 0.02), drift=0.2, heading_deg=0.05, scale=0.03, slip=0.002
    ),
    "air-data": Grade("air data in wind", (0.08, 0), drift=0.3, flow_mps=7.0, **_IN_AIR),
    "water-log": Grade(
        "a log in a current",
        (0.2, 0),
        fastest_mps=8,
        drift=0.5,
        flow_mps=0.7,
        flow_s=14_000,
        medium="water",
        **_BY_COMPASS,
    ),
}
SLIP_M = 30.0  # physical: the way over which slip lasts, where fixes and not a map resolve it
SCHULER_RAD_PER_S = 1.241e-3  # physical: √(g / the Earth's radius), a period of 84 minutes
CLOSE_MAP_M = 8.0  # physical: a map with a finer resolution is of a building or a yard
WHEEL_PRIORS = (0.1, 0.4)  # policy: under `auto`, on a survey's map and on a close one

# The readings are calm, drifting (a sensor that warms up, an unsettled day), disturbed (a storm, a
# switched load) or outliers (the map is wrong here).
# Policy: the shares at the start, and the chances of a change in each resolution travelled.
FIRST_MODES = (0.8, 0.08, 0.04, 0.08)
MODE_CHANGES = (
    (0.0, 0.001, 0.003, 0.003),
    (0.02, 0.0, 0.004, 0.005),
    (0.03, 0.01, 0.01, 0.005),
    (0.09, 0.01, 0.03, 0.0),
)
TRENDS_NT = (0.0, 200.0, 100.0, 100.0)  # physical: 1σ of the bias's rate in each, in an hour
TREND_S = 1200.0  # physical: for which such a rate lasts
GRADE_CHANGES = (0.0002, 0.0035)  # to a good grade, and to a poor one: faults come suddenly

# The weight of evidence. Policy; docs/tracking.md says what happens without each.
TEMPERING = 0.7  # power of each likelihood, for what the model still leaves out
FORGETTING = 2.0  # power of the growth in the position's variance by which old ground is news again
OFF_MAP_COST = 0.15  # log odds for each resolution off the map: vehicles mostly keep to theirs

# Odometry that fails. Policy.
SAME_FRAME_LOG_ODDS = 2.0  # that a jump has left its heading as it was
MIRRORED = 0.005  # the chance that it turns the wrong way, until a turn has shown it
HALT_MPS2, FROZEN_SHARE = 4.0, 0.1  # a stop more sudden than this is that often the odometry's
MANOEUVRE_MPS2 = 5.0  # what a vehicle may do unseen, while its velocity is missing: 27° of bank
STANDING_NOISE = 0.25  # of the map's typical error: a change on one spot that means nothing
# From one look at a stop to the next: the field is calm, disturbed, or that of other ground.
STOP_CHANGES = ((0.999, 1e-3, 1e-6), (0.03, 0.97, 1e-6), (0.01, 0.01, 0.98))

# Ground that has twins. Policy.
DISTINCT_SIGMA, DISTINCT_LENGTH = 0.5, 100.0  # of the share that is there of what tells them apart
LIFTED, PUT_DOWN = 3e-4, 0.2  # the chance of having been put down on one, and the 1σ about it
LIFT_FADING = 0.1  # log odds in a resolution, of a lift that shows no sign

# Acquisition. Policy.
GUESS_TAILS = ((0.89, 1.0), (0.07, 3.5), (0.04, 10.0))  # (share, factor on its σ): people err
GUESS_ODDS = 2.0  # of a guess against being somewhere unknown
LAPSED_ODDS = 20.0  # and of a lock that has lapsed
LAPSE = 8.0  # travel for which a place stays proven with no lock, or locked with no check
PLACE_RADIUS = 8.0  # budget: Gaussians nearer than this are one candidate

# Integrity. Policy.
OVERBOUND = ((0.0, 0.5), (1.07, 1.5))  # the chance of poor odometry, and the factor on the tails
REACH = 6.7  # σ of the ellipse within which all but the integrity risk must lie
WIDEST_LOCK = (7.5, 13.0)  # protection level to gain a lock and to hold it, in lengths of the error
OUTLIER_SHARES = (0.1, 0.5, 0.95)  # at which a lock is gained, suspended and given up
GATE_SIGMAS = 5.0  # a reading this far off is not reported as locked
PERSUADING_ODDS = 100.0  # of evidence, before the position given leaves a guess's dead reckoning
LEAST_NORTH = (0.01, 0.7)  # or odds of north-up axes to the best others: by magnitude, by vector

# A three-axis sensor on a vector map.
# Physical: the share, the 1σ offsets in nT along the level and up, and the 1σ stretch; of a
# calibrated compass and of a raw one. Level turns do not show an offset along up.
COMPASSES = ((0.75, 1500.0, 4000.0, 0.01), (0.25, 25_000.0, 25_000.0, 0.06))
GROSS_ERROR = 100.0  # policy: a variance this many times the usual one ends a lock
STANDING_SHARE = 0.25  # policy: of the map's typical error variance, for readings on one spot
STANDING_S = 3.0  # budget: time between those, while the odometry's heading changes

# Several sensors.
MOST_LANES = (8, 4)  # budget: of scalar sensors and of vectors; further ones are averaged in
OWN_BIAS = 0.4  # physical: a sensor's own bias and its walk, as shares of the settings' for all
OWN_WALK = 0.1
REGISTRATION_WIDTH = 2.0  # physical: as a Matérn length, what REGISTRATION_LENGTH is along a path
# Policy: the share of the map's error that a lane must have alone for its proof to count in full.
# A gradient is mostly noise, and to predict noise better than the null hypothesis proves nothing.
OTHER_GROUND = 0.4
AKIN = 0.3  # policy: lanes' errors are akin, so each one's news is over 1 + this × those before it
OWN_SHARE = 0.002  # policy: a sensor's own variance in a step, over the map's typical one
DISCORD = (30.0, 10.0)  # policy: variances of disagreement at which one is left out, and let back
UNKNOWN_YAW_RAD = 0.1  # physical: 1σ between the heading and the course, if only that is known

# Satellite fixes.
FIX_CORRELATION_S = 100.0  # physical: of their error
FIX_WHITE = (0.1, 2.0)  # physical: the range of a white variance on top of it, which is learnt
FIX_DELAY_SIGMA_S = 0.16  # physical: 1σ of their stamps' delay about the one set, which is mostly 0
FIX_DELAY_CAUTION = 1.0  # policy: the ellipse has this much again of its variance, for the others
FIX_STEPS, FIX_STEP_SIGMAS = 1e-3, 3.0  # physical: the share at which that error steps, and its 1σ
STRAYING_PER_S = 2e-4  # policy: the rate at which spells of multipath begin
MOST_STRAYING = 0.15  # policy: their odds, above which only the field can put them
FAINT_DOUBT = 0.005  # policy: a smaller chance that they are false leaves the ellipse as it is
DOUBT_S = 60.0  # policy: for which the way that the odometry had led before one is kept
STRAYING_SIGMAS_PER_S, STRAYING_S = 0.7, 30.0  # physical: 1σ of the error's rate; how long it lasts
RETURN_S = 20.0  # policy: the mean wait for the end of a fault
FAR_FIXES, FIX_JUMPS = 0.02, 1e-4  # policy: the share that are far off, and that begin a jump
MOVED_ODDS = 0.1  # policy: that a jump is the vehicle's, after a long history
FIX_HISTORY_S = 6.0  # policy: a history this long weighs as much as the fixes that leave it
LEAST_FOLLOWING = 0.05  # policy: the chance below which only the field can put the fixes
APART_SIGMAS = 4.5  # policy: two accounts of the position this far apart disagree
DRAG_FLOOR = 0.25  # policy: added to that σ, as a map may be out of place here and there
DELAY_SIGMA_S = 0.5  # physical: 1σ of a magnetometer's delay about the stated one

# The sum of Gaussians. Budget.
NARROWEST = 0.16  # σ above which the likeliest Gaussians are split
MERGE_BIN = 1.3  # times that σ
COARSER_EVERY = 2.0  # log odds below the best at which both grow by half again
NEGLIGIBLE = 13.0  # log odds below the best
GAUSSIANS = (600, 1000)  # aimed at around a guess: on a survey's map, and on a close one
LOCKED_GAUSSIANS = 350
SEEDS = (500, 5000)  # kept from a search in the end, and at first on a large map
SEED_SPACING = 0.85
SEED_WIDTH = 0.6
GROUND_MEMORY = 512  # steps within which ground counts as passed before
SEARCH_STEPS = (14, 24)  # the shortest and longest path that is slid over the map
VECTOR_SEARCH_STEPS = 5  # the shortest, with three numbers a step
