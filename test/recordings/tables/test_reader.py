import gzip
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.recordings.tables.cells import format_time, parse_number
from qmag_nav.recordings.tables.clocks.texts import TimeParser
from qmag_nav.recordings.tables.columns import parse_overrides
from qmag_nav.recordings.tables.reader import LINE, read_table
from qmag_nav.recordings.tables.vocabulary import ALTITUDE, FIELD, TIME

CLEAN = (
    "time,field_nt,altitude_m\n"
    "2024-05-13T10:00:00.500Z,48955.75,1200\n"
    "2024-05-13T10:00:01.500Z,,1201.5\n"
)
START_S = 1715594400.5
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, overrides=None):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, [TIME, FIELD, ALTITUDE], overrides)


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "decimal commas": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("48955", "48.955").replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("48955.75", '"48,955.75"').replace("1200", '"1,200"'),
    "capitals": CLEAN.upper(),
    "bracketed units": CLEAN.replace("time,field_nt,altitude_m", "Time (UTC), Field [nT], Alt (m)"),
    "title rows": "Total field over time,,\nFlight 7, by A. N. Other\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "units row": CLEAN.replace("_m\n", "_m\nUTC,nT,m\n"),
    "comments": "# " + CLEAN.replace("1200\n", "1200\n#turning, left\n") + "End of export\n",
    "joined files": CLEAN.replace("1200\n", "1200\ntime,field_nt,altitude_m\n"),
    "total row": "name," + CLEAN.replace("\n2", "\nA,2") + "Total,2,48955.75,2401.5\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",,", ",NaN,").replace(",", "   "),
    "unix seconds": f"t,mag,alt\n{START_S},48955.75,1200\n{START_S + 1},NA,1201.5",
    "nanoseconds": "stamp,f,alt\n1715594400500000000,48955.75,1200\n1715594401500000000,,1201.5",
    "zone": CLEAN.replace("T10", " 12").replace("Z", "+02:00"),
    "day first": CLEAN.replace("2024-05-13T", "13/05/2024 "),
    "month first": CLEAN.replace("2024-05-13T", "5/13/2024 ").replace("Z", " AM"),
    "date column": CLEAN.replace("time", "date,time").replace("13T", "13,"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_gives_the_clean_values(tmp_path, form):
    table = read(tmp_path, SAVED[form])
    np.testing.assert_allclose(table["time"], [START_S, START_S + 1], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(table["field_nt"], [48955.75, np.nan])
    np.testing.assert_array_equal(table["altitude_m"], [1200, 1201.5])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("time,field_nt\n", "no rows"),
        ("1,48000\n2,48001\n", "no headings"),
        ("time,B1\n1,48000\n", "no column for field_nt.*B1.*--column field_nt=HEADING"),
        ("time,field (V)\n1,48\n", "no column for field_nt"),
        ("time,field_nt,FIELD_NT\n1,2,3\n", "two columns named"),
        ("time,field_nt\n1,48000\n2,oops\n", "line 3: field_nt 'oops' is not a number"),
        ("time,field_nt\n1,48000,5\n", "line 2.*decimal commas"),
        ('time,field_nt\n1,"48,000"\n', "decimal mark or a thousands mark"),
        ("time,field_nt\n03/04/2024 10:00:00,48000\n", "day or its month first"),
        ("time,field_nt\n2024-13-45T10:00:00,48000\n", "line 2.*not a time"),
        (b"PK\x03\x04\x14\x00 binary", "save the table as CSV"),
        (gzip.compress(CLEAN.encode() * 3000)[:-30], "cut short|cannot be read"),
    ],
)
def test_a_bad_table_names_the_cause(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


def test_other_headings_and_units_come_through_an_override(tmp_path):
    overrides = parse_overrides(["field_nt=B (uT)*1000,time=Zeit", "altitude_m=f*0.3048"])
    table = read(tmp_path, "Zeit,B (uT),f\n5,48.5,1000\n", overrides)
    assert [table[name][0] for name in ("time", "field_nt", "altitude_m")] == [5, 48500, 304.8]
    with pytest.raises(InputError, match="no column for altitude_m"):
        read(tmp_path, CLEAN, {"altitude_m": "absent"})
    with pytest.raises(InputError, match="did you mean 'field_nt'"):
        read(tmp_path, CLEAN, {"feld_nt": "time"})


def test_a_torn_last_line_is_left_out(tmp_path):
    with pytest.warns(InputWarning, match="middle of line 4"):
        table = read(tmp_path, CLEAN + "2024-05-13T10:00:02.500Z,489")
    assert table[LINE].tolist() == [2, 3]


def test_a_clock_alone_runs_on_past_midnight():
    parse = TimeParser()
    assert [parse("23:59:59.5"), parse("00:00:00.5")] == [86399.5, 86400.5]


@given(st.floats(-1e9, 1e9), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_read_back(value, marks):
    text = f"{value:,.3f}".translate(str.maketrans(",.", marks))
    assert parse_number(text, marks[1]) == pytest.approx(round(value, 3))


@given(st.integers(0, 4 * 10**15), st.booleans())
def test_written_times_read_back(microseconds, as_date):
    text = format_time(microseconds / 1e6, as_date=as_date)
    assert math.isclose(TimeParser()(text), microseconds / 1e6, rel_tol=0, abs_tol=2e-6)
