import json

import numpy as np
import pytest

from qmag_nav import InputError, InputWarning
from qmag_nav.planning.files.reading import read_route
from qmag_nav.planning.files.writing import write_route
from qmag_nav.planning.waypoints import Waypoints

HOME, A, B, C = (47, 8), (47.02, 8.02), (47.03, 8.05), (47.05, 8.01)
HERE = (0, 0)


def item(command, place=HERE, height_m=0, frame=3, first=(0, 0)):
    return {"command": command, "frame": frame, "params": [*first, 0, None, *place, height_m]}


def plan(*items, home=(*HOME, 400)):
    entries = [{"type": "SimpleItem", "doJumpId": n, **one} for n, one in enumerate(items, 1)]
    mission = {"items": entries, "plannedHomePosition": home}
    return json.dumps({"fileType": "Plan", "mission": mission})


def waypoints(*items, home=(*HOME, 400)):
    rows = (
        [n, 0, one["frame"], one["command"], *(value or 0 for value in one["params"]), 1]
        for n, one in enumerate([item(16, home[:2], home[2], 0), *items])
    )
    return "QGC WPL 110\r\n" + "".join("\t".join(map(str, row)) + "\r\n" for row in rows)


def read(tmp_path, text):
    (tmp_path / "route").write_text(text)
    route = read_route(tmp_path / "route")
    return np.c_[route.latitude, route.longitude, route.altitude_m]


def at(height_m, *places):
    return np.array([(*place, height_m) for place in places])


TO_A, TO_B, TO_C = (item(16, place, 100) for place in (A, B, C))
FLOWN = {
    "home is not flown to": ([TO_A, TO_B], [A, B]),
    "every frame": ([item(16, A, 500, 0), item(82, B, 500, 5), item(19, C, 100, 6)], [A, B, C]),
    "takeoff and return": ([item(22, HERE, 100), TO_A, item(20, frame=2), TO_B], [HOME, A, HOME]),
    "takeoff towards a place": ([item(84, A, 100), TO_B, item(85, C)], [HOME, A, B, C]),
    "a stop on the way": ([TO_A, item(21), item(22, HERE, 100), TO_B], [A, B]),
    "loiter for ever": ([TO_A, item(17, B, 100), TO_C], [A, B]),
    "camera and speed": ([TO_A, item(195, C), item(178, first=(1, 9)), item(80, C), TO_B], [A, B]),
    "jump": ([TO_A, TO_B, item(177, first=(1, 2)), TO_C], [A, B, A, B, A, B, C]),
    "jump for ever": ([TO_A, TO_B, TO_C, item(177, first=(2, -1)), TO_A], [A, B, C, B]),
    "jump ahead": ([TO_A, item(177, first=(4, -1)), TO_B, TO_C, TO_B], [A, C, B]),
    "jump to a tag": ([item(600, first=(7, 0)), TO_A, TO_B, item(601, first=(7, 1))], [A, B, A, B]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("saved", [plan, waypoints])
@pytest.mark.parametrize("case", FLOWN)
def test_a_mission_is_read_as_it_would_be_flown(tmp_path, saved, case):
    items, places = FLOWN[case]
    assert read(tmp_path, saved(*items)) == pytest.approx(at(500, *places))


@pytest.mark.parametrize("saved", [plan, waypoints])
@pytest.mark.parametrize(("frame", "home"), [(10, (*HOME, 400)), (3, (0, 0, 0))])
def test_a_height_above_unknown_ground_is_no_altitude(tmp_path, saved, frame, home):
    with pytest.warns(InputWarning, match="not used.*--altitude-m"):
        rows = read(tmp_path, saved(item(16, A, 100, frame), item(16, B, 700, 0), home=home))
    np.testing.assert_allclose(rows, [(*A, np.nan), (*B, 700)])


def test_surveys_landing_patterns_and_older_items_give_their_waypoints(tmp_path):
    older = {**TO_A, "params": [0, 0, 0, 0], "coordinate": [*A, 100]}
    survey = {"complexItemType": "survey", "TransectStyleComplexItem": {"Items": [item(206), TO_B]}}
    landing = {
        "complexItemType": "fwLandingPattern",
        "altitudesAreRelative": True,
        "landingApproachCoordinate": [*C, 100],
        "landCoordinate": [*HOME, 0],
    }
    assert read(tmp_path, plan(older, survey, landing)) == pytest.approx(at(500, A, B, C, HOME))


def test_waypoints_may_be_spaced_or_have_no_home(tmp_path):
    text = waypoints(item(16, A, 400, 0), item(16, B, 400, 0))
    for same in (
        text.replace("\t", " "),
        text.replace("\t", ","),
        text.replace(".", ","),
        text.replace("\n", "\n# a remark\n\n"),
        "\n".join(line for line in text.splitlines() if not line.startswith("0")),
    ):
        assert read(tmp_path, same) == pytest.approx(at(400, A, B))
    assert read(tmp_path, text.replace("110", "120")) == pytest.approx(at(400, HOME, A, B))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (plan(TO_A), "two different places"),
        (plan(), "two different places"),
        (plan(TO_A, TO_B)[:-20], "not a whole plan"),
        (plan(TO_A, {"command": 16}), "not a whole plan.*params"),
        (plan(TO_A, {"complexItemType": "StructureScan"}), "StructureScan"),
        (plan(TO_A, item(16, (30, 40), frame=1)), "command 16 in frame 1"),
        (plan(TO_A, item(36, B)), "command 36"),
        (plan(TO_A, TO_B, item(177, first=(9, 1))), "jumps to 9"),
        (plan(TO_A, TO_B, item(177, first=(3, -1))), "loops"),
        (waypoints(TO_A, TO_B)[:-12], "line 4, is not the 12 numbers"),
        (waypoints(TO_A, TO_B).replace("110", "100", 1), "QGC WPL 110"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_mission_that_cannot_be_followed_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


def test_a_written_plan_has_what_qgroundcontrol_requires(tmp_path):
    write_route(path := tmp_path / "r.plan", Waypoints(*at(650, A, B).T))
    written = json.loads(path.read_text())
    mission = written.pop("mission")
    assert written == {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "qmag-nav",
        "geoFence": {"version": 2, "circles": [], "polygons": []},
        "rallyPoints": {"version": 2, "points": []},
    }
    assert mission.pop("items") == [
        {"type": "SimpleItem", "autoContinue": True, "doJumpId": n, **item(16, place, 650, 0)}
        for n, place in ((1, A), (2, B))
    ]
    assert mission == {
        "version": 2,
        "firmwareType": 0,
        "globalPlanAltitudeMode": 2,
        "plannedHomePosition": [*A, 650],
    }


def test_written_waypoints_are_above_the_sea_and_follow_a_home_row(tmp_path):
    write_route(path := tmp_path / "r.waypoints", Waypoints(*at(650, A, B).T))
    assert path.read_text().startswith("QGC WPL 110\n0\t1\t0\t16\t")
    assert np.loadtxt(path, delimiter="\t", skiprows=1).tolist() == [
        [n, n == 0, 0, 16, 0, 0, 0, 0, *place, 650, 1] for n, place in enumerate((A, A, B))
    ]


@pytest.mark.parametrize("name", ["r.plan", "r.waypoints"])
def test_no_mission_is_written_without_every_altitude(tmp_path, name):
    with pytest.raises(InputError, match="above mean sea level"):
        write_route(tmp_path / name, Waypoints([47, 48], 8, [500, np.nan]))
    assert not (tmp_path / name).exists()
