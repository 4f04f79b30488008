"""A module or a name with a leading underscore is internal, and the rest is promised."""

import dataclasses
import inspect
import typing
from pathlib import Path

from released.pins import RELEASES, pinned
from released.public_names import INTERNAL, Checkout, is_internal

import qmag_nav
from qmag_nav.drivers.registry import BACK_ENDS
from qmag_nav.moved import new_paths

CHECKOUT = Checkout(Path(__file__).resolve().parents[1])
USED = CHECKOUT.between_packages() | CHECKOUT.in_the_manual()
USED |= CHECKOUT.in_folder("launch") | CHECKOUT.in_folder("benchmarks")


def test_every_public_name_loads():
    assert [getattr(qmag_nav, name).__name__ for name in qmag_nav.__all__] == qmag_nav.__all__


def own_classes(hint):
    """The package's classes in an annotation, and in their fields."""
    for part in typing.get_args(hint):
        yield from own_classes(part)
    if inspect.isclass(hint) and hint.__module__.startswith("qmag_nav."):
        yield hint
        if dataclasses.is_dataclass(hint):
            for field in typing.get_type_hints(hint).values():
                yield from own_classes(field)


def test_all_that_the_tracker_takes_or_gives_is_exported():
    members = vars(qmag_nav.Tracker).items()
    methods = [getattr(one, "fget", one) for name, one in members if name[0] != "_"]
    hints = map(typing.get_type_hints, [qmag_nav.Tracker.__init__, *methods])
    classes = {one for each in hints for hint in each.values() for one in own_classes(hint)}
    assert qmag_nav.GnssFix in classes
    assert {one for one in classes if getattr(qmag_nav, one.__name__, None) is not one} == set()


def test_nothing_internal_is_used_outside_its_package():
    used = {one for one in USED if not one.startswith(INTERNAL)}
    assert not set(filter(is_internal, used))


def test_a_module_that_only_its_own_package_uses_says_so():
    addresses = USED | CHECKOUT.in_folder("test/released") | set(BACK_ENDS.values())
    public = {address.split(":")[0] for address in addresses}
    for old in (name for release in RELEASES for name in pinned(release, "modules")):
        public |= {old, *(f"qmag_nav.{new}" for new in new_paths(old.removeprefix("qmag_nav.")))}
    assert not [
        name
        for name, tree in CHECKOUT.modules.items()
        if not (name in public or is_internal(name) or CHECKOUT.is_package(name))
        and not any(getattr(node, "name", "") in ("command", "main") for node in tree.body)
    ]
