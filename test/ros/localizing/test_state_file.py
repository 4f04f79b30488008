"""What a restarted localizer believes of its file."""

import dataclasses
import json

import numpy as np
import pytest
from ros_journey import Journey

from qmag_nav.errors import InputError
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.localization.tracker import Tracker
from qmag_nav.pipeline.messages import magnetic_field_reading, odometry_sample
from qmag_nav.ros.localizing.state_file import StateFile, default_path
from qmag_nav.ros.settings.nodes import ResumeSettings

JOURNEY = Journey()
DOCK = StartGuess(*JOURNEY.place(), 3.0, trusted=True)


def drive(tracker, times_s, zero=None):
    for time_s in times_s:
        tracker.add_odometry(odometry(time_s, zero))
        tracker.add_reading(magnetic_field_reading(JOURNEY.mag(time_s)))
    return tracker.update()


def odometry(time_s, zero=None):
    sample = odometry_sample(JOURNEY.odometry(time_s))
    if zero is None:
        return sample
    return dataclasses.replace(sample, x_m=sample.x_m - zero.x_m, y_m=sample.y_m - zero.y_m)


@pytest.fixture(scope="module")
def saved_text(tmp_path_factory):
    tracker, path = Tracker(JOURNEY.field_map, start=DOCK), tmp_path_factory.mktemp("state") / "s"
    drive(tracker, np.arange(0, 40.1, 0.5))
    StateFile(ResumeSettings(state_file=str(path)), "/a").save(tracker, odometry(40), False)
    return path.read_text()


@pytest.fixture
def path(tmp_path, saved_text):
    (tmp_path / "state.json").write_text(saved_text)
    return tmp_path / "state.json"


def locks_after_restart(path, at_s, *, start=DOCK, is_reset=False, **settings):
    settings = {"resume_within_s": 3600.0, "state_file": str(path)} | settings
    tracker, zero = Tracker(JOURNEY.field_map, start=start), odometry(at_s) if is_reset else None
    StateFile(ResumeSettings(**settings), "/a").resume(tracker, odometry(at_s, zero), start)
    return [
        e for e in drive(tracker, [at_s, at_s + 0.5, at_s + 1], zero) if e.status is Status.LOCKED
    ]


def edit(path, **values):
    path.write_text(json.dumps(json.loads(path.read_text()) | values))


def test_a_fresh_state_is_resumed(path):
    last = locks_after_restart(path, 42.0)[-1]
    assert (last.latitude, last.longitude) == pytest.approx(JOURNEY.place(43), abs=1e-3)


@pytest.mark.parametrize(
    "change", [{"wall_s": 1e9}, {"tracker": None}, {"tracker": {"a": 1}}, {"is_summed": True}]
)
def test_when_nothing_can_be_resumed_the_dock_that_was_left_is_not_trusted(path, change):
    edit(path, **change)
    assert not locks_after_restart(path, 42.0)


def test_old_stamps_another_journey_and_a_reset_odometry_resume_nothing(path):
    assert not locks_after_restart(path, 42.0, start=None, is_reset=True)
    assert not locks_after_restart(path, 42.0, start=None, journey_id="another")
    assert not locks_after_restart(path, 20.0, start=None)
    assert not locks_after_restart(path, 42.0, start=None, resume_within_s=1.5)


def test_a_new_run_from_the_dock_is_trusted_again(path):
    edit(path, odometry=[JOURNEY.start_s - 10, 900.0, 50.0], tracker=None)
    assert locks_after_restart(path, 0.0)


@pytest.mark.parametrize("kept", [0, 5, 200])
def test_a_file_cut_short_is_reported_and_replaced(path, saved_text, kept):
    path.write_text(saved_text[:kept])
    file, tracker = (
        StateFile(ResumeSettings(state_file=str(path)), "/a"),
        Tracker(JOURNEY.field_map),
    )
    assert "cannot be read" in file.problem
    file.save(tracker, odometry(0), False)
    assert not file.problem and json.loads(path.read_text())["tracker"] is None


@pytest.mark.parametrize("text", ["datum: [1, 2]", '{"kind": "calibration"}', "[]"])
def test_a_users_own_file_is_never_replaced(path, text):
    path.write_text(text)
    with pytest.raises(InputError, match="state"):
        StateFile(ResumeSettings(state_file=str(path)), "/a")


def test_a_folder_that_cannot_be_written_is_a_warning(path, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(path))
    tracker = Tracker(JOURNEY.field_map, start=DOCK)
    drive(tracker, [0.0, 0.5])
    file = StateFile(ResumeSettings(), "/a")
    file.save(tracker, odometry(0.5), False)
    assert "cannot be saved" in file.problem


def test_each_domain_node_and_simulation_has_its_own_file(monkeypatch):
    paths = set()
    for domain in "01":
        monkeypatch.setenv("ROS_DOMAIN_ID", domain)
        paths |= {
            default_path(f"/{name}/localizer", is_simulated)
            for name in "ab"
            for is_simulated in (False, True)
        }
    assert len(paths) == 8
