import pytest

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.geo.core_field import core_field_nt
from qmag_nav.geo.dates import check_time, parse_date
from qmag_nav.geo.igrf import span_s

MAY_10 = 1715299200.0


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-05-10", MAY_10),
        (" 2024/05/10", MAY_10),
        ("20240510", MAY_10),
        ("2024-05-10T02:00:00+02:00", MAY_10),
        ("2024-05-10 00:00:01.5Z", MAY_10 + 1.5),
        ("1715299200", MAY_10),
        ("2024.5", MAY_10 + 53 * 86400),
        ("1960", -315619200),
    ],
)
def test_dates_as_people_write_them(text, expected):
    assert parse_date(text) == expected


@pytest.mark.parametrize("text", ["10/05/2024", "2024-13-01", "", "soon"])
def test_other_text_is_refused(text):
    with pytest.raises(InputError, match="write it as"):
        parse_date(text)


@pytest.mark.parametrize("time_s", [0.0, 12.5, -3600.0, 200 * 86400.0])
def test_a_clock_that_says_1970_is_refused_with_the_remedy(time_s):
    with pytest.raises(InputError, match=r"1970.*--date"):
        check_time(time_s)
    assert check_time(time_s, historic=True) == time_s


@pytest.mark.parametrize("time_s", [-3e9, 4e9, MAY_10 * 1e9, float("nan")])
def test_times_far_outside_the_model_are_refused(time_s):
    with pytest.raises(InputError, match="outside the IGRF"):
        check_time(time_s)


def test_a_time_just_past_the_model_is_warned_of():
    with pytest.warns(InputWarning, match="model ends"):
        check_time(span_s()[1] + 3e7)


def test_1970_is_believed_where_a_user_states_it():
    june_s = parse_date("1970-06-01")
    assert check_time(june_s) == 151 * 86400
    either_side_nt = [core_field_nt(47, 9, 0, parse_date(day)) for day in ("1969.41", "1971.41")]
    assert core_field_nt(47, 9, 0, june_s) == pytest.approx(sum(either_side_nt) / 2, abs=5)
