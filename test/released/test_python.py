import importlib
import math

import pytest
from released import python_interface
from released.pins import RELEASES, assert_kept, broken, pinned

import qmag_nav

OPTIONAL = ("ament_index_python", "launch", "launch_ros", "rclpy", "torch", "qmag_nav.msg")


def is_optional(module):
    return module in OPTIONAL or module.split(".")[0].endswith((*OPTIONAL, "_msgs", "_interfaces"))


def package_of(name):
    return ".".join(name.partition(":")[0].split(".")[:2])


def packages(pin):
    return sorted({(one, package_of(name)) for one in RELEASES for name in pinned(one, pin)})


def importable(names):
    """Those whose modules import. The test then skips, if any needs what is not installed."""
    absent = set()
    for name in names:
        try:
            importlib.import_module(name.partition(":")[0])
        except ModuleNotFoundError as error:
            assert is_optional(error.name), f"Say in qmag_nav/moved.py where {name} went."
            absent.add(error.name)
        else:
            yield name
    if absent:
        pytest.skip(f"some of these modules need {', '.join(sorted(absent))}")


@pytest.mark.parametrize(("release", "package"), packages("modules"))
def test_every_module_imports_with_its_public_names(release, package):
    pins = pinned(release, "modules")
    for name in importable(name for name in pins if package_of(name) == package):
        module = importlib.import_module(name)
        gone = [each for each in pins[name].split() if not hasattr(module, each)]
        assert not gone, f"Keep these in {name}, or say in qmag_nav/moved.py where they went."


@pytest.mark.parametrize("release", RELEASES)
def test_the_public_names_stay_public(release):
    exported = {each for each in pinned(release, "calls") if each.startswith("qmag_nav:")}
    assert exported <= {f"qmag_nav:{name}" for name in qmag_nav.__all__}


@pytest.mark.parametrize(("release", "package"), packages("calls"))
def test_functions_and_classes_take_the_same_calls(release, package):
    pins = pinned(release, "calls")
    for address in importable(name for name in pins if package_of(name) == package):
        pin, now = pins[address], python_interface.calls(python_interface.load(address))
        for member, call in pin.items():
            if isinstance(call, dict) and isinstance(now.get(member), dict):
                assert set(now[member]["required"]) <= set(call.pop("required")), (address, member)
        assert_kept({address: pin}, {address: now})


@pytest.mark.parametrize("release", RELEASES)
def test_settings_take_all_that_they_took(release):
    pins, now = pinned(release, "settings"), python_interface.settings()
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
