"""An aeroplane loses GNSS as the wind shifts, and its autopilot takes our positions."""

import numpy as np
import pytest
from autopilot_loop import GNSS_S, fly
from autopilot_peer import ArduPilot, Px4

SECONDS = GNSS_S + 200


@pytest.fixture(scope="module")
def unaided():
    return fly(ArduPilot, SECONDS)


@pytest.mark.parametrize("kind", [ArduPilot, Px4])
def test_corrections_bound_the_error_and_never_come_back(unaided, kind):
    flown = fly(kind, SECONDS, send=True)
    assert sum(flown.gains_m) > 200
    assert flown.motions == unaided.motions
    assert max(flown.autopilot_m) < 400 < 600 < max(unaided.autopilot_m)
    assert (np.abs(flown.localizer_m) < flown.protection_m).all()
    assert kind is Px4 or min(flown.gains_m) > 0


def test_a_spoofed_autopilot_refuses_until_its_receiver_is_turned_off():
    def spoof(autopilot):
        autopilot.has_gnss = autopilot.plane.time_s < 50
        autopilot.spoof_m = 1500 * (autopilot.plane.time_s > GNSS_S)

    flown = fly(ArduPilot, 60, event=spoof, send=True)
    assert flown.gains_m[:3] == [0, 0, 0] and flown.autopilot_m[-1] < 200
