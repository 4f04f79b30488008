"""A head behind the vendor's client: the loopback bench reads the selected source off the wires."""

import numpy as np
import pytest
from drivers.loopback_bench import HOST, OFF, loopback_bench
from heads import ALL_LINES, PERFECT, calibrated, simulated

from qmag_nav.drivers.registry import open_driver
from qmag_nav.drivers.swabian.settings import SwabianSettings
from qmag_nav.errors import InputError
from qmag_nav.sensing.head.batches import LINE_NAMES, HeadBatch

FIELD_NT = np.array([10_000.0, -25_000, 40_000])
DIAMOND = simulated(FIELD_NT, "centres", {"hyperfine_hz": 0}, **PERFECT)
LINES_HZ, SOURCES_HZ = (
    DIAMOND.lines_hz(*ALL_LINES, field, np.full(8, 25.0))[:, 1] for field in (FIELD_NT, np.zeros(3))
)
PORTS = np.array([5, 0, 7, 2, 1, 6, 3, 4])  # the line on each


@pytest.fixture
def bench():
    with loopback_bench() as running:
        decode = running.decode

        def decode_with_switch(steps):
            masks = steps["mask"][steps["mask"] >> running.microwave & 1 == 1].astype(int)
            assert (masks[::2] == masks[1::2]).all()
            lines = PORTS[(masks[::2] >> 7) + (masks[::2] >> 3 & 1) * 2 + (masks[::2] >> 5 & 1) * 4]
            running.field_nt, running.microwave_hz = LINES_HZ[lines] / 28.032, SOURCES_HZ[lines]
            return decode(steps)

        running.decode = decode_with_switch
        yield running


def connect(bench, ports):
    settings = SwabianSettings(
        address=HOST,
        lines=[LINE_NAMES[line] for line in ports],
        sources_hz=SOURCES_HZ[ports],
        select_channels=(7, 3, 5),
    )
    return open_driver("swabian-head", sensor=DIAMOND.sensor, settings=settings, clock=bench.clock)


def test_eight_fixed_sources_give_the_vector(bench):
    estimator = calibrated(DIAMOND)
    with connect(bench, PORTS) as head:
        estimate = [estimator.measure(head) for _ in range(7)][-1]
    assert estimate.total.valid and bench.outputs == OFF
    sigmas = np.sqrt(estimate.covariance_nt2.diagonal())
    assert sigmas.max() < 20 and (np.abs(estimate.vector_nt - FIELD_NT) < 4 * sigmas).all()


def test_what_is_not_wired_is_refused_by_name_before_anything_plays(bench):
    with connect(bench, PORTS[:2]) as head:
        played = head.run(HeadBatch(1e-6, 0.0, 3, 3, -1, LINES_HZ[5], 0.0)).batch
        assert (played.axis, played.transition, played.drive_hz) == (3, -1, SOURCES_HZ[5])
        with pytest.raises(InputError, match=r"lines 1-, 2\+, 2-, 3\+, 4\+, 4-"):
            head.run(calibrated(DIAMOND).next_batch())
        with pytest.raises(InputError, match="line 3- is at"):
            head.run(HeadBatch(1e-6, 0.0, 3, 3, -1, LINES_HZ[5] + 2e7, 0.0))
    assert len(bench.uploads) == 1


@pytest.mark.parametrize(
    ("wiring", "words"),
    [
        ({}, "swabian.lines"),
        ({"lines": ["1+"]}, "sources_hz"),
        ({"lines": ["5+"], "sources_hz": [3e9]}, "one of 1"),
        ({"lines": ["1+", "1-", "2+"], "sources_hz": [3e9] * 3}, "need 2 select_channels"),
        ({"select_channels": [0]}, "output of its own"),
    ],
)
def test_a_wiring_that_cannot_work_is_refused(wiring, words):
    with pytest.raises(InputError, match=words):
        open_driver("swabian-head", settings=SwabianSettings(address=HOST, **wiring))
