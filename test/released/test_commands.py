import pytest
from released import command_interface
from released.pins import RELEASES, assert_kept, pinned


@pytest.mark.parametrize("release", RELEASES)
def test_commands_and_flags(release):
    pins, now = pinned(release, "commands"), command_interface.commands()
    required = {name: pin.pop("required") for name, pin in pins.items()}
    for name, pin in pins.items():  # a last argument that takes any number still takes one
        if pin["arguments"][-1:] == [1] and now[name]["arguments"][-1:] == [-1]:
            now[name]["arguments"][-1] = 1
    assert_kept(pins, now)
    for name, before in required.items():
        assert set(now[name]["required"]) <= set(before), name


@pytest.mark.filterwarnings("ignore::qmag_nav.errors.InputWarning")
def test_the_columns_and_keys_of_every_output(tmp_path):
    now = {name: command_interface.outputs(name, tmp_path) for name in command_interface.RUNS}
    for release in RELEASES:
        assert_kept(pinned(release, "outputs"), now)
