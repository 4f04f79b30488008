import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from released.public_names import Checkout

import qmag_nav
from qmag_nav.moved import MOVED, RENAMED

PACKAGE = Path(qmag_nav.__file__).parent


def is_source(module):
    path = PACKAGE.joinpath(*module.split("."))
    return path.with_suffix(".py").is_file() or (path / "__init__.py").is_file()


def test_the_table_leads_from_paths_that_are_gone_to_paths_that_exist():
    assert [old for old in MOVED if is_source(old)] == []
    targets = [new.rstrip(".") for parts in MOVED.values() for new in parts.split()]
    assert [new for new in targets if not is_source(new)] == []
    assert set(RENAMED) <= set(MOVED)


def test_an_old_path_is_the_very_module():
    old = importlib.import_module("qmag_nav.logs.timeline")
    assert old is importlib.import_module("qmag_nav.pipeline.timeline")
    assert old.__name__ == old.__spec__.name == "qmag_nav.pipeline.timeline"
    assert pickle.loads(b"cqmag_nav.logs.timeline\nTimeline\n.") is old.Timeline


def test_a_package_and_a_prefix_take_their_modules_along():
    for old, new in [
        ("tables.clocks.clock", "recordings.tables.clocks.clock"),
        ("slam.loops", "mapping.slam.loops"),
        ("report.track_summary", "report.track.summary"),
    ]:
        modules = [importlib.import_module(f"qmag_nav.{name}") for name in (old, new)]
        assert modules[0] is modules[1] and modules[0].__name__ == f"qmag_nav.{new}"


def test_an_old_module_does_not_hide_a_new_package_of_its_name():
    assert importlib.import_module("qmag_nav.logs.bags").open_bag
    assert qmag_nav.recordings.bags.__name__ == "qmag_nav.recordings.bags"


def test_our_own_code_takes_no_old_path():
    checkout = Checkout(PACKAGE.parent)
    used = set().union(*map(checkout.in_folder, ("qmag_nav", "launch", "benchmarks")))
    old = {f"qmag_nav.{path}" for path in MOVED}
    for address in used | checkout.in_the_manual():
        module, name = address.split(":")
        assert module in checkout.modules and f"{module}.{name}" not in old, address


def test_a_split_module_has_the_names_of_all_its_parts_and_its_old_ones(monkeypatch):
    monkeypatch.setitem(MOVED, "once_whole", "errors text")
    monkeypatch.setitem(RENAMED, "once_whole", {"BadInput": "InputError"})
    try:
        whole = importlib.import_module("qmag_nav.once_whole")
    finally:
        sys.modules.pop("qmag_nav.once_whole", None)
        vars(qmag_nav).pop("once_whole", None)
    assert whole.BadInput is whole.InputError is qmag_nav.InputError
    assert whole.open_text is importlib.import_module("qmag_nav.text").open_text


def test_a_path_that_never_was_is_not_found():
    with pytest.raises(ModuleNotFoundError, match="qmag_nav.logs.nothing"):
        importlib.import_module("qmag_nav.logs.nothing")


def test_every_form_of_import_works_first_in_a_new_python():
    program = """
import qmag_nav.logs.timeline
from qmag_nav.logs import cells
from qmag_nav.logs.locating import Localizing
from qmag_nav.sensing.compensation_terms import *
from qmag_nav.pipeline.stages import Pipeline

assert qmag_nav.logs.timeline.Timeline and cells.format_time and term_names
assert Localizing is Pipeline
"""
    subprocess.run([sys.executable, "-W", "error::ImportWarning", "-c", program], check=True)
