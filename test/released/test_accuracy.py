"""A later tracker is about as good on the stored flights. One flight alone is noisy."""

import numpy as np
from released import flights
from released.pins import pinned


def test_no_flight_is_much_worse_and_together_they_are_no_worse(tmp_path):
    pins = pinned("822e734", "accuracy")
    now = {name: flights.figures(name, tmp_path) for name in pins}
    ratios = [now[name]["rms_m"] / pin["rms_m"] for name, pin in pins.items()]
    losses = [pin["locked"] - now[name]["locked"] for name, pin in pins.items()]
    assert max(ratios) <= 1.5 and np.exp(np.mean(np.log(ratios))) <= 1.1, now
    assert max(losses) <= 0.1 and np.mean(losses) <= 0.03, now
    assert max(one["worst_sigmas"] for one in now.values()) < 5, now
