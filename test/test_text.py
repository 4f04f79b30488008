import gzip
import io
import lzma
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qmag_nav.errors import InputError
from qmag_nav.text import open_text

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
HEADS = [
    "time,field_nt",
    "Zeit;Höhe;B (µT);T (°C)",
    "lat,lon\n47°,8°",
    "tracker: {lock_odds: 5}  # ±3 m",
    "“x”,“y”,cost in €",
    "# Relevé magnétique – été\nx y z",
    "Время,поле\n12.345,48123.456",
    "时间,磁场\n12.345,48123.456",
]
texts = st.builds(
    lambda head, rows: "\n".join([head, *(f"{n / 7:.3f},{48_000 + n}" for n in range(rows)), ""]),
    st.sampled_from(HEADS),
    st.sampled_from([0, 1, 2, 30]),
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")

    def read(data, name="table.csv"):
        (folder / name).write_bytes(data)
        with open_text(folder / name) as file:
            return file.read()

    return read


@settings(max_examples=300)
@given(texts, st.sampled_from(ENCODINGS), st.sampled_from(["\n", "\r\n"]))
def test_text_comes_back_in_any_encoding(read, text, encoding, newline):
    data = text.replace("\n", newline).encode(encoding, errors="replace")
    assert read(data) == data.decode(encoding).replace("\r\n", "\n")


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: data + bytes(7)])
def test_a_damaged_end_spoils_only_the_end(read, encoding, damage):
    text = "B (µT),T (°C)\n" + "48.1,20.5°\n" * 20
    assert read(damage(text.encode(encoding))).startswith(text[:-2])


@pytest.mark.parametrize("shift", [-2, -1, 0, 5000])
def test_a_first_sign_may_lie_at_or_beyond_the_end_of_the_sample(read, shift):
    text = ("1,2\n" * 20_000)[: 65536 + shift] + "€,µ\n"
    assert read(text.encode()) == text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_noise_on_one_line_spoils_only_that_line(read, encoding):
    lines = read("B (µT)\n48.1\n".encode(encoding) + b"\x81\xfe\x9d\n48.2\n").splitlines()
    assert lines[:2] + lines[3:] == ["B (µT)", "48.1", "48.2"]


@given(st.binary(max_size=60), st.integers(0, 60))
def test_bytes_that_are_no_text_open_too_for_their_reader_to_refuse(read, data, zeros):
    assert isinstance(read(b"II" + data + bytes(zeros)), str)


@pytest.mark.parametrize("name", ["a.csv", "a.gz", "a.xz"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress])
def test_packing_is_told_by_content_and_not_by_name(read, pack, name):
    assert read(pack("µT\n".encode("utf-16")), name) == "µT\n"


def test_an_empty_file_is_empty_and_a_damaged_one_is_named(read):
    assert read(b"") == ""
    with pytest.raises(InputError, match="table.csv cannot be read"):
        read(gzip.compress(b"1,2\n" * 99)[:10] + b"\xff" * 20)


def zipped(*names):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, "" if name.endswith("/") else "Höhe\n1\n".encode("utf-16"))
    return data.getvalue()


def test_a_zip_of_one_file_opens_whatever_folders_and_hidden_files_it_has(read):
    assert read(zipped("day/", "day/a.txt", "__MACOSX/day/._a.txt", ".DS_Store")) == "Höhe\n1\n"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (zipped("a.csv", "b.csv"), "a zip of 2 files"),
        (zipped("[Content_Types].xml", "xl/workbook.xml"), "is a workbook"),
        (zipped("mimetype", "content.xml"), "is a workbook"),
        (zipped("a.csv")[:-30], "unfinished zip"),
        (zipped("a.csv").replace(b"\x14\x00\x00\x00\x08", b"\x14\x00\x01\x00\x08"), "password"),
    ],
    ids=["several", "xlsx", "ods", "cut", "password"],
)
def test_any_other_zip_is_refused_with_its_cause(read, data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)
