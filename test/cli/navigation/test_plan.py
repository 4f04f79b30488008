import json
import shlex

import numpy as np
import pytest
from matplotlib.image import imread
from route_maps import box, ground, line, place

from qmag_nav import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.geo.frames import offset_m
from qmag_nav.planning import planner as search
from qmag_nav.planning.files.writing import write_route

ENDS = "--from {},{} --to {},{}".format(*place(-4, 0), *place(4, 0))


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(search, "_BEAM", (30, 150))
    write_geotiff(ground(lambda x, y: np.where((abs(x - 2) < 1.3) & (y > 3), np.nan, 1)), "map.tif")
    write_route("gap.gpx", line((-4.5, 4), (4.5, 4)))

    def run(words, code=0):
        outcome = cli(*shlex.split(words))
        assert outcome.code == code, outcome.err
        return outcome

    return run


def test_a_route_is_judged_in_words_figures_and_a_picture(run):
    text = run("plan --map map.tif --route gap.gpx --speed-mps 50 --plot gap.png").out
    figures = json.loads(run("plan --map map.tif --route gap.gpx --speed-mps 50 --json").out)
    assert f"{figures['rms_error_m']:.0f} m rms in the second half" in text and "(gap)" in text
    errors_m = np.array(figures["along"]["error_m"])
    late_m = errors_m[np.array(figures["along"]["distance_m"]) >= 4500]
    assert figures["rms_error_m"] == pytest.approx(np.sqrt(np.mean(late_m**2)), rel=0.02)
    assert figures["gaps"][0]["start"]["longitude"] == pytest.approx(place(0.7, 4)[1], abs=0.003)
    assert [one["cause"] for one in figures["lapses"]] == ["gap"]
    red, green, blue, _ = imread("gap.png").transpose(2, 0, 1)[:, :550]
    assert np.sum((red > green + 0.25) & (blue > green + 0.1)) > 100  # the lapse, on the map


def test_a_layout_is_given_as_to_localize_or_without_heights(run):
    layout = "--sensor-offset left=0,200,1 --sensor-offset 0,-200"
    plan = "plan --map map.tif --from 47,7.98 --to 47,8.03 --json"
    one, two = (json.loads(run(f"{plan} {words}").out) for words in ("", layout))
    assert two["vehicle"]["offsets_m"] == [[0, 200, 1], [0, -200]]
    assert two["rms_error_m"] < 0.9 * one["rms_error_m"]
    assert "2, over 400 m across" in run(f"plan --map map.tif --route gap.gpx {layout}").out


def test_a_lock_that_never_comes_is_null(run):
    figures = json.loads(run("plan --map map.tif --route gap.gpx --noise-nt 5000 --json").out)
    assert figures["cold_start_m"] is None and figures["first_lock_m"] is None


def test_a_planned_route_is_judged_alike_from_each_file_and_is_flown(run, tmp_path):
    polygon = {"type": "Polygon", "coordinates": [box(-1, -1, 1, 1)[:, ::-1].tolist()]}
    (tmp_path / "town.geojson").write_text(json.dumps(polygon))
    names = ("r.geojson", "r.gpx", "r.csv", "r.plan", "r.waypoints")
    outputs = f"--out {' --out '.join(names)} --plot r.svg --altitude-m 350 --json"
    plan = json.loads(run(f"plan --map map.tif {ENDS} --avoid town.geojson {outputs}").out)
    assert plan["straight"]["length_m"] == pytest.approx(8000) and 8000 < plan["length_m"] <= 9600
    for name in names:
        judged = json.loads(run(f"plan --map map.tif --route {name} --json").out)
        assert judged["rms_error_m"] == pytest.approx(plan["rms_error_m"], rel=1e-3)

    hint = run("simulate --map map.tif --route r.gpx --rate-hz 1 --out log.csv").out
    truth = np.loadtxt("log.truth.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    assert len(truth) == int(plan["length_m"] / 60) + 1 and np.all(truth[:, 2] == 350)
    assert np.hypot(*offset_m(*truth[-1, :2], *place(4, 0))) < 61
    assert "At the end          locked" in run(hint.partition("Next: qmag-nav")[2]).out


def test_a_mission_is_written_only_at_an_altitude_that_the_user_gives(run, tmp_path):
    (tmp_path / "walked.csv").write_text(
        "lat,lon,elevation\n{},{},410\n{},{},420\n".format(*place(-4, 0), *place(4, 0))
    )
    words = "plan --map map.tif --route walked.csv --out r.plan"
    assert "give --altitude-m" in run(words, 1).err and not (tmp_path / "r.plan").exists()
    assert "at 600 m above mean sea level" in run(f"{words} --altitude-m 600").out


def test_polygons_that_miss_the_map_are_warned_of(run, tmp_path):
    for name, ring in (("swapped", box(-1, 1, 1, 2)), ("right", box(-1, 1, 1, 2)[:, ::-1])):
        (tmp_path / name).write_text(
            json.dumps({"type": "Polygon", "coordinates": [ring.tolist()]})
        )
    err = run(f"plan --map map.tif {ENDS} --max-detour 1 --avoid swapped --avoid right").err
    assert "No polygon of swapped lies on the map" in err and "right" not in err


def test_indoors_it_follows_a_corridor_in_metres(run, tmp_path):
    anomaly_nt = 100 * ground().anomaly_nt[:80, :80]
    anomaly_nt[:-6, :-6] = np.nan  # an L, 1.25 m wide, along the south and the east
    grid = Grid("local", (0.25, 0, -0.125, 0, -0.25, 19.875), (80, 80))
    write_geotiff(FieldMap(anomaly_nt, grid), "hall.tif")
    words = "plan --map hall.tif --from 0.5,0.5 --to 19,19"
    assert "give --max-detour 1.3" in run(words, 1).err
    assert "GPX cannot" in run(f"{words} --out r.gpx", 1).err
    assert "mission cannot" in run(f"{words} --out r.waypoints --altitude-m 1", 1).err
    assert "1 m/s; wheels" in run(f"{words} --max-detour 1.5 --out r.geojson --plot r.png").out
    feature = json.loads((tmp_path / "r.geojson").read_text())["features"][0]
    x_m, y_m = np.transpose(feature["geometry"]["coordinates"])
    assert (x_m[0], y_m[-1]) == (0.5, 19) and np.all((y_m <= 1.25) | (x_m >= 18.5))

    run("simulate --map hall.tif --route r.geojson --scenario robot --out log.csv")
    truth = np.genfromtxt("log.truth.csv", delimiter=",", names=True)
    assert (truth["x_m"][-1], truth["y_m"][-1]) == pytest.approx((19, 19), abs=0.1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("plan", "Give --route FILE"),
        ("plan --from 47,8", "both --from and --to"),
        ("plan --route gap.gpx --max-detour 2", "judged as it is"),
        ("plan --route gap.gpx --out gap.gpx", "also an input"),
        ("plan --route gap.gpx --out r.shp", ".geojson, .gpx or .csv"),
        ("plan --route gap.gpx --out r.png", "--plot"),
        ("plan --route gap.gpx --plot r.txt", "picture"),
        ("plan --route none.gpx", "does not exist"),
        ("plan --route map.tif", "not text"),
        ("plan --route gap.gpx --speed-mps 0", "--speed-mps must be"),
        ("plan --route gap.gpx --noise-nt nan", "--noise-nt must be"),
        ("plan --route gap.gpx --sensor-offset 3", "takes FORWARD,LEFT"),
        ("plan --route gap.gpx --sensor-offset 0,1e9", "within 100,000"),
        ("plan --route gap.gpx --bias stormy", "calm, drifting, restless"),
        ("plan --route gap.gpx --odometry good", "navigation-ins"),
        ("plan --route gap.gpx --odometry wheel --velocity-error-mps 1", "--odometry ins"),
        ("plan --from 47,8 --to 48,8", "The end (--to) is off the map"),
        (f"plan {ENDS} --avoid gap.gpx", "no Polygon"),
        (f"plan {ENDS} --route-name a", "need a --route"),
        ("simulate --route gap.gpx --out a.csv --duration-s 999", "ends after 150 s"),
        ("simulate --route gap.gpx --out a.csv --scenario array", "stands still"),
        ("simulate --route gap.gpx --out a.csv --survey", "leave out --route"),
        ("simulate --route gap.gpx --out a.csv --speed-mps 0", "speed above 0"),
    ],
)
def test_bad_input_gets_one_line(run, words, message):
    outcome = run(f"{words} --map map.tif", 1)
    assert message in outcome.err and outcome.err.count("\n") == 1 and not outcome.out
