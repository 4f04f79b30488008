import dataclasses

import numpy as np
import pytest
from surveys import lawnmower, survey_of

from qmag_nav.errors import InputError
from qmag_nav.mapping.survey.floors import choose_floor

X, Y, _ = lawnmower(lines=15, spacing_m=1.0, step_m=0.2)
NOISE = np.random.default_rng(0).normal(0, 1, 3 * len(X))


def building(*heights_m, noise_m=0.05, apart_m=0.0):
    x, y = np.concatenate([(X + apart_m * k, Y) for k in range(len(heights_m))], axis=1)
    z = np.concatenate([np.broadcast_to(one, X.shape) for one in heights_m])
    return survey_of(x, y, z=z + noise_m * NOISE[: len(x)])


@pytest.mark.parametrize("noise_m", [0, 0.05, 0.4])
def test_floors_are_refused_together_and_picked_by_number(noise_m):
    stairs_m = np.minimum(np.arange(len(X)) / 20, 3.0)
    survey = building(0, stairs_m, 6.5, noise_m=noise_m)
    with pytest.raises(InputError, match=r"3 floors: 1 at -?0.0 m.*2 at 3.0 m.*--floor 1"):
        choose_floor(survey, 0.25)
    second, words = choose_floor(survey, 0.25, "2")
    assert np.abs(second.altitude_m - 3).max() < 1 and len(second.field_nt) > 0.9 * len(X)
    assert words.startswith("2 at 3.0 m")
    assert choose_floor(survey, 0.25, "all")[0] is survey


@pytest.mark.parametrize(
    "survey",
    [
        building(0, 0, noise_m=3),  # satellite heights
        building(0, 0.8),  # two sensors on a mast
        building(0.5 * Y, 0.5 * Y),  # a slope
        building(np.round(0.5 * Y), noise_m=0),  # heights in whole metres
        building(0, 4, apart_m=40),  # terraces
        building(30, 60),  # a drone at two heights
    ],
)
def test_other_heights_are_no_floors(survey):
    assert choose_floor(survey, 0.25)[0] is survey


def test_a_column_names_the_floors():
    survey = dataclasses.replace(building(0, 0), floor=np.repeat(["B1", "F1"], len(X)))
    with pytest.raises(InputError, match="--floor B1"):
        choose_floor(survey, 0.25)
    assert set(choose_floor(survey, 0.25, "F1")[0].floor) == {"F1"}
