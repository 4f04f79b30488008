"""From launch arguments and parameter files to nodes."""

import pytest

from qmag_nav.errors import InputError
from qmag_nav.resources import shipped_file
from qmag_nav.ros.launch.node_plan import PipelineOptions, plan, recorder_command
from qmag_nav.ros.settings.nodes import NODE_SETTINGS, foreign_names
from qmag_nav.ros.settings.parameter_file import read_parameters

FILE = """\
/**/localizer:
  ros__parameters:
    datum: [52, -1.5]
    tracker: {date: 2024-05-10, region: []}
/**:
  ros__parameters:
    datum: [0.0, 0.0]
    estimator.budget_s: 0.3
/other/localizer:
  ros__parameters:
    method: snapshot
"""


def planned(**arguments):
    return {spec.name: spec.parameters for spec in plan(PipelineOptions(**arguments))}


@pytest.mark.parametrize(
    ("arguments", "nodes"),
    [
        ({}, "localizer driver estimator simulator"),
        ({"driver": "none"}, "localizer"),
        ({"driver": "external"}, "localizer estimator"),
        ({"driver": "quspin"}, "localizer driver"),
        ({"driver": "swabian"}, "localizer driver estimator"),
        ({"separate_drivers": True}, "localizer driver_left driver_right estimator simulator"),
    ],
)
def test_the_driver_decides_which_nodes_start(arguments, nodes):
    assert list(planned(**arguments)) == nodes.split()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_users_save_it(tmp_path, encoding):
    path = tmp_path / "robot.yaml"
    path.write_text(FILE, encoding=encoding, newline="\r\n")
    values = read_parameters(path, "qmag", "localizer")
    assert values == {
        "datum": [52.0, -1.5],
        "tracker.date": "2024-05-10",
        "estimator.budget_s": 0.3,
    }
    assert type(values["datum"][0]) is float
    assert read_parameters(path, "/other", "localizer")["method"] == "snapshot"


def test_arguments_beat_the_file_which_beats_the_scenario(tmp_path):
    path = tmp_path / "plain.yaml"
    path.write_text("estimator: {budget_s: 0.3}\nsimulation: {scenario: array}\n")
    assert planned(scenario="array")["estimator"]["estimator.budget_s"] == 1.5
    nodes = planned(params_file=str(path))
    assert nodes["estimator"]["estimator.budget_s"] == 0.3
    assert nodes["localizer"]["method"] == "snapshot"
    assert float(planned(params_file=str(path), budget_s="2")["driver"]["estimator.budget_s"]) == 2


def test_each_real_sensor_gets_a_driver_with_its_own_port():
    nodes = planned(params_file=str(shipped_file("config/quspin.yaml")))
    assert nodes["driver_tail"]["sensors"] == ["tail"]
    assert nodes["driver_tail"]["quspin.port"] != nodes["driver_nose"]["quspin.port"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"params_file": "absent.yaml"}, "absent.yaml"),
        ({"scenario": "aray"}, "vehicle, array, robot"),
        ({"driver": "quspn"}, "did you mean 'quspin'"),
        ({"driver": "none", "scenario": "array"}, "simulated"),
        ({"namespace": "my robot"}, "namespace"),
    ],
)
def test_a_bad_argument_is_named(arguments, words):
    with pytest.raises(InputError, match=words):
        planned(**arguments)


def test_a_misspelt_node_in_the_file_is_refused(tmp_path):
    path = tmp_path / "robot.yaml"
    path.write_text("/qmag/localiser:\n  ros__parameters:\n    method: snapshot\n")
    with pytest.raises(InputError, match="did you mean 'localizer'"):
        planned(params_file=str(path))


def test_a_slip_in_a_name_is_refused_and_a_strangers_name_is_not():
    assert foreign_names(["datum", "tracker.date", "wheel_radius"]) == ["wheel_radius"]
    for slip, meant in (("datun", "datum"), ("traker.date", "tracker.date"), ("map", "map_file")):
        with pytest.raises(InputError, match=f"did you mean '{meant}'"):
            foreign_names([slip])


def test_the_recorder_follows_remapped_inputs_and_never_overwrites(tmp_path):
    options = PipelineOptions(record=str(tmp_path / "bag"), namespace="a", odom_topic="/ins/odom")
    command = recorder_command(options, plan(options))
    assert {"/ins/odom", "/a/mag", "/a/ramsey/result"} <= set(command)
    (tmp_path / "bag").mkdir()
    with pytest.raises(InputError, match="exists"):
        recorder_command(options, plan(options))


def test_the_reference_names_every_parameter_and_argument():
    page = shipped_file("docs/ros.md").read_text(encoding="utf-8")
    names = [spec.name for kind in (*NODE_SETTINGS, PipelineOptions) for spec in kind.specs()]
    assert [name for name in names if f"`{name}`" not in page] == []
