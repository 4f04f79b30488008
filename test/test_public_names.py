"""A module or a name with a leading underscore is internal, and the rest is promised."""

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
