import pytest

from qmag_nav.config_file import read_flat
from qmag_nav.errors import InputError


def read(tmp_path, text):
    (tmp_path / "c.yaml").write_text(text)
    return read_flat(tmp_path / "c.yaml")


def test_a_section_given_twice_is_merged(tmp_path):
    text = "a:\n  b: {c: 1}\nmap:\n  d: 2\na:\n  b: {e: 3, c: 1}\na:\n"
    assert read(tmp_path, text) == {"a.b.c": 1, "a.b.e": 3, "map.d": 2}


def test_a_key_may_override_an_anchor(tmp_path):
    assert read(tmp_path, "a: &x {b: 1}\nc: {<<: *x, b: 2}") == {"a.b": 1, "c.b": 2}


@pytest.mark.parametrize("text", ["a: {b: 1}\na: {b: 2}", "a: {b: 1, b: 2}", "a: {b: 1}\na.b: 2"])
def test_a_setting_with_two_values_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="b two values"):
        read(tmp_path, text)
