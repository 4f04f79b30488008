import math

import numpy as np
import pytest

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.reader import joined
from qmag_nav.recordings.tables.recording import open_recording

NAMES = ("field_nt", "altitude_m", "vel_east_mps", "latitude", "longitude")


def read(tmp_path, text, **flags):
    (tmp_path / "t.csv").write_text(text + "\n")
    with open_recording(tmp_path / "t.csv", TableFormat(**flags), ["field_nt"]) as recording:
        return joined(recording.chunks(*NAMES)), recording.understood


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("mag (uT),alt [ft],ve (km/h)\n50,1000,36", {}),
        ("Mag_µT,alt_ft,vel_east_kmh\n50,1000,36", {}),
        ("F (T),Altitude (km),v_east\n5e-5,0.3048,10", {}),
        ("mag,alt,ve\nmG,feet,cm/s\n500,1000,1000", {}),
        ("/ MAG ALT VE\n/ gauss ft m/s\n 0.5 1000 10", {}),
        ("mag (uT)  alt (ft)  ve\n50 1000 10", {}),
        ("mag,alt,ve\n50,304.8,10", {"field_units": "microtesla"}),
        ("mag (nT),alt,ve\n50,304.8,10", {"field_units": "uT"}),
        ("bx (uT),by (uT),bz (uT),alt,ve\n18,24,-40,304.8,10", {}),
        ("flux_x_nt,flux_y_nt,flux_z_nt,alt,ve\n18e3,24e3,4e4,304.8,10", {}),
        ("anomaly,mx,my,mz,alt,ve\n7,18,24,40,304.8,10", {"field_units": "uT"}),
        ("B1 [uT],h (ft),ve\n50,1000,10", {"columns": {"field_nt": "B1", "altitude_m": "h (ft)"}}),
        ("mag (uT),alt,ve\n50,304.8,10", {"columns": {"field_nt": "mag (uT)*1000"}}),
        ("Lat,46.9,Lon,9.0,Alt,450\nmag,alt,ve\n5e4,304.8,10", {}),
    ],
)
def test_units_and_vectors_give_the_same_numbers(tmp_path, text, flags):
    columns, _ = read(tmp_path, text, **flags)
    assert [columns[name][0] for name in NAMES[:3]] == pytest.approx([5e4, 304.8, 10])


def test_a_unit_that_is_unknown_or_given_twice_is_not_passed_over(tmp_path):
    with pytest.warns(InputWarning, match=r"alt \(fathoms\).*not used"):
        assert "altitude_m" not in read(tmp_path, "mag,alt (fathoms)\n5e4,3")[0]
    with pytest.warns(InputWarning, match="though it says 'counts'"):
        read(tmp_path, "mag,alt\ncounts,m\n5e4,3")
    with pytest.raises(InputError, match="altitude_m the unit ft"):
        read(tmp_path, "mag,altitude_m\nnT,ft\n5e4,3")


@pytest.mark.parametrize(
    ("heading", "good", "bad", "blanked"),
    [
        (" MagValid", "1", "0", "field_nt"),
        ("valid", "TRUE", "false", "field_nt"),
        ("mag_invalid", "0", "1", "field_nt"),
        ("alt_valid", "", "no", "altitude_m"),
        ("FixQuality", "4", "0", "altitude_m latitude longitude"),
    ],
)
def test_a_flag_blanks_what_it_speaks_of(tmp_path, heading, good, bad, blanked):
    text = f"mag,alt,lat,lon,{heading}\n5e4,9,47,8,{good}\n5e4,9,47,8,{bad}"
    columns, understood = read(tmp_path, text)
    assert [name for name in NAMES if math.isnan(columns.get(name, [0, 0])[1])] == blanked.split()
    assert not np.isnan([values[0] for values in columns.values()]).any()
    assert sum(understood.blanked.values()) == 1
    assert not +read(tmp_path, text, columns={"valid": "none"})[1].blanked


@pytest.mark.parametrize("mark", [-999, -999.25, -999.99, 9999.9, -99999, -1e32, -99.9, -32768, 7])
def test_a_null_mark_is_blank_in_any_column_and_before_any_unit(tmp_path, mark):
    rows = ["48.1,300,1.5,47,8"] * 3 + [",".join([str(mark)] * 5)] * 2 + ["48.2,301,1.5,47,8"]
    text = "\n".join(["mag (uT),alt (ft),ve,lat,lon", *rows])
    columns, understood = read(tmp_path, text, null_values=(7,))
    assert all(np.isnan(columns[name]).nonzero()[0].tolist() == [3, 4] for name in NAMES)
    assert understood.blanked["null marks in ve"] == 2


def test_a_flag_that_refuses_everything_is_named(tmp_path):
    with pytest.warns(InputWarning, match="ok marks all.*valid=none"):
        read(tmp_path, "mag,ok" + "\n5e4,0" * 30)


def test_two_columns_that_could_serve_are_both_named(tmp_path):
    columns, understood = read(tmp_path, "height,gps_alt,mag1,mag2\n30,450,5e4,6e4")
    assert (columns["altitude_m"], columns["field_nt"]) == ([450], [5e4])
    assert [choice.split()[-1] for choice in understood.choices] == [
        "field_nt=mag2",
        "altitude_m=height",
    ]
