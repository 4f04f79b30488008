import importlib
import math

import pytest
from released import python_interface
from released.pins import assert_kept, broken, pinned

import qmag_nav

MODULES, CALLS = pinned("modules"), pinned("calls")
OPTIONAL = ("ament_index_python", "launch", "launch_ros", "rclpy", "torch", "qmag_nav.msg")


def is_optional(module):
    return module in OPTIONAL or module.split(".")[0].endswith((*OPTIONAL, "_msgs", "_interfaces"))


@pytest.mark.parametrize("package", sorted({name.rpartition(".")[0] for name in MODULES} - {""}))
def test_every_module_imports_with_its_public_names(package):
    gone, absent = [], set()
    for name in (name for name in MODULES if name.rpartition(".")[0] == package):
        try:
            module = importlib.import_module(name)
        except ModuleNotFoundError as error:
            if is_optional(error.name):
                absent.add(error.name)
            else:
                gone.append(f"{name} ({error})")
            continue
        gone += [f"{name}.{each}" for each in MODULES[name].split() if not hasattr(module, each)]
    assert not gone, "Keep these, or say in qmag_nav/moved.py where they went:\n" + "\n".join(gone)
    if absent:
        pytest.skip(f"some modules of {package} need {', '.join(sorted(absent))}")


def test_the_public_names_stay_public():
    assert {each for each in CALLS if each.startswith("qmag_nav:")} <= {
        f"qmag_nav:{name}" for name in qmag_nav.__all__
    }


@pytest.mark.parametrize("address", CALLS)
def test_public_and_documented_names_take_the_same_calls(address):
    pin, now = pinned("calls")[address], python_interface.calls(python_interface.load(address))
    for member, call in pin.items():
        if isinstance(call, dict) and isinstance(now.get(member), dict):
            assert set(now[member]["required"]) <= set(call.pop("required")), member
    assert_kept(pin, now)


def test_settings_take_all_that_they_took():
    pins, now = pinned("settings"), python_interface.settings()
    limits = {name: (pin.pop("choices"), pin.pop("range")) for name, pin in pins.items()}
    assert_kept(pins, now)
    for name, (choices, (low, high)) in limits.items():
        assert not now[name]["choices"] or set(now[name]["choices"]) >= set(choices or [None]), name
        now_low, now_high = now[name]["range"]
        assert now_low is None or now_low <= (-math.inf if low is None else low), name
        assert now_high is None or now_high >= (math.inf if high is None else high), name


def test_the_rule_allows_additions_and_nothing_else():
    pin = {"columns": ["a", "b"], "value": 1.5}
    assert not broken(pin, {"columns": ["a", "b", "c"], "value": 1.5, "more": 0})
    assert broken(pin, {"columns": ["a"], "value": 1.5}) == ["/columns/1 is gone"]
    assert len(broken(pin, {"columns": ["b", "a"], "value": 1.501})) == 3
    assert broken(pin, {"columns": "ab"})[1] == "/value is gone"
