"""A vehicle's sensors as the tracker takes them: in its lanes, each with its contrast."""

import math
from collections import Counter

import numpy as np

from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.sensors.lanes import Lanes
from qmag_nav.localization.tracking.sensors.roster import Roster
from qmag_nav.localization.tracking.steps import Step, Trace
from qmag_nav.planning.vehicle import Vehicle

_UNDER_WAY_M = 1e9  # so far that the last sensor has passed where the first began


def roster_of(vehicle: Vehicle) -> Roster:
    roster = Roster()
    for name, offset_m in sorted(vehicle.sensors.items(), key=lambda one: math.hypot(*one[1])):
        roster.hear(name, offset_m, 0.0, has_vector=False)
    return roster


def usual_step(model: Model, vehicle: Vehicle, step_m: float) -> Step:
    """Of a vehicle that heads along x. The traces' altitudes count from the vehicle's."""
    blank = Trace.on_the_spot(0.0, np.zeros((1, 1)), vehicle.noise_nt2(step_m))
    traces = tuple(
        blank._replace(arms_m=np.array([complex(forward, left)]), altitude_m=up, sensor_id=name)
        for name, (forward, left, up) in vehicle.sensors.items()
    )
    lanes = Lanes(model, roster_of(vehicle), Counter())
    lanes.joined(Step(Waypoint(0, 0, 0, 0), traces), None)
    return lanes.joined(Step(Waypoint(0, _UNDER_WAY_M, 0, 0), traces), None)
