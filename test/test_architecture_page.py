import re
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
PAGE = (CHECKOUT / "docs" / "architecture.md").read_text(encoding="utf-8")


def test_every_path_on_the_page_exists():
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", PAGE)
    roots = CHECKOUT, CHECKOUT / "qmag_nav"
    assert paths and [p for p in paths if not any((root / p).exists() for root in roots)] == []


def test_every_package_has_its_line():
    packages = {path.parent.name for path in CHECKOUT.glob("qmag_nav/*/__init__.py")}
    assert set(re.findall(r"^\| *\d* *\| `(\w+)/` \|", PAGE, re.MULTILINE)) == packages
