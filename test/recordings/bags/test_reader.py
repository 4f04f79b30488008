import shutil
import sqlite3

import pytest
from full_disk import file_size_limit
from hypothesis import given
from hypothesis import strategies as st
from rosbags import rosbag1, rosbag2
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as out
from qmag_nav.recordings.bags.files import files_of

COUNT = 3000


def payload(number):
    return bytes(bags.typestore().serialize_cdr(out.make(bags.FLOAT, number + 0.1), bags.FLOAT))


def record(path, storage, compression=None, count=COUNT, extra=None):
    writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        ours = writer.add_connection("/x", bags.FLOAT, typestore=bags.typestore())
        other = writer.add_connection("/other", **extra) if extra else None
        for number in range(count):
            writer.write(ours, number * 10**8, payload(number))
            if other:
                writer.write(other, number * 10**8, b"\0\1\0\0" + bytes(range(250)) * 4)
    return next(file for file in path.iterdir() if file.name != "metadata.yaml")


def numbers(path):
    with bags.open_bag(path) as bag:
        return [round(message.content.data - 0.1, 9) for message in bag.messages(["/x"])]


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


CHAR = {"msgtype": "std_msgs/msg/Char", "msgdef": "char data", "rihs01": "RIHS01_" + "3" * 64}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("storage", "compression"),
    [("MCAP", None), ("MCAP", "STORAGE"), ("MCAP", "FILE"), ("SQLITE3", None)]
    + [("SQLITE3", "MESSAGE"), ("SQLITE3", "FILE")],
)
def test_a_whole_bag_is_read_whatever_else_it_holds(tmp_path, storage, compression):
    record(tmp_path / "bag", storage, compression, extra=CHAR)
    assert numbers(tmp_path / "bag") == list(range(COUNT))


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_an_actions_topic_of_unknown_encoding_does_no_harm(tmp_path, storage):
    action = CHAR | {"msgtype": "nav2_msgs/action/Spin_FeedbackMessage", "msgdef": "?"}
    file = record(tmp_path / "bag", storage, count=5, extra=action)
    if storage == "MCAP":
        data = file.read_bytes()
        file.write_bytes(data.replace(b"Message\7\0\0\0ros2msg", b"Message\7\0\0\0unknown"))
        assert b"unknown" in file.read_bytes()
    else:
        with sqlite3.connect(file) as database:
            database.execute("UPDATE message_definitions SET encoding='unknown' WHERE id=2")
    assert numbers(tmp_path / "bag") == list(range(5))


@pytest.fixture(scope="module")
def whole_mcap(tmp_path_factory):
    return record(tmp_path_factory.mktemp("whole") / "bag", "MCAP", count=300).read_bytes()


@given(st.floats(0.05, 0.999), st.sampled_from([0, 4096, 100_000]))
def test_an_mcap_cut_anywhere_gives_every_message_before_the_cut(
    tmp_path_factory, whole_mcap, share, zeros
):
    kept = whole_mcap[: int(share * len(whole_mcap))]
    (folder := tmp_path_factory.mktemp("cut")).joinpath("bag_0.mcap").write_bytes(
        kept + bytes(zeros)
    )
    with pytest.warns(InputWarning, match="was not closed"):
        found = numbers(folder)
    assert found == [number for number in range(300) if payload(number) in kept]


def test_a_compressed_mcap_keeps_its_whole_chunks_and_says_how_much(tmp_path):
    file = record(tmp_path / "bag", "MCAP", "STORAGE", extra=CHAR)
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
    (tmp_path / "bag" / "metadata.yaml").write_text("")
    (tmp_path / "bag" / "bag_1.mcap").write_text("")
    before = contents(tmp_path / "bag")
    with pytest.warns(InputWarning) as caught:
        found = numbers(tmp_path / "bag")
    assert found == list(range(len(found))) and len(found) > COUNT / 2
    assert f"over {found[-1] / 10:.1f} s" in str(caught[0].message)
    assert "bag_1.mcap: it is empty" in str(caught[1].message)
    assert contents(tmp_path / "bag") == before


def test_the_write_ahead_log_is_read_and_left_as_it_is(tmp_path):
    database = sqlite3.connect(record(tmp_path / "live", "SQLITE3", count=50))
    database.execute("PRAGMA journal_mode=WAL")
    for number in range(50, 100):
        row = number * 10**8, payload(number)
        database.execute("INSERT INTO messages (topic_id, timestamp, data) VALUES (1, ?, ?)", row)
        database.commit()
    shutil.copytree(tmp_path / "live", bag := tmp_path / "crashed")
    database.close()
    before = contents(bag)
    for path in (bag, bag / "live.db3"):
        with pytest.warns(InputWarning, match="live.db3-wal.*100 messages over 9.9 s"):
            assert numbers(path) == list(range(100))
        assert bag / "live.db3-wal" in files_of(path)
    assert contents(bag) == before


@pytest.mark.parametrize("damage", ["cut", "hole"])
def test_a_damaged_database_gives_the_rows_that_are_left(tmp_path, damage):
    data = (file := record(tmp_path / "bag", "SQLITE3")).read_bytes()
    start = data.index(payload(2000)) // 4096 * 4096
    data = data[:start] + (bytes(4096) + data[start + 4096 :]) * (damage == "hole")
    file.write_bytes(data)
    with pytest.warns(InputWarning, match="cut short or damaged"):
        found = numbers(tmp_path / "bag")
    left = [number for number in range(COUNT) if payload(number) in data]
    assert found == sorted(found) and set(found) <= set(left) and len(found) > len(left) - 20


def test_messages_come_in_the_order_that_rosbags_gives(tmp_path):
    with rosbag2.Writer(
        tmp_path / "b", version=8, storage_plugin=rosbag2.StoragePlugin.MCAP
    ) as bag:
        ours = bag.add_connection("/x", bags.FLOAT, typestore=bags.typestore())
        for number in range(400):
            bag.write(ours, (number * 7919) % 401, payload(number) + bytes(3))
            bag.write(ours, 500 + number, payload(0) + bytes(9000))  # fills the chunks
    with AnyReader([tmp_path / "b"]) as reader, bags.open_bag(tmp_path / "b") as opened:
        expected = [time_ns / 1e9 for _, time_ns, _ in reader.messages()][:400]
        with pytest.warns(InputWarning, match="400 messages cannot be decoded"):
            assert [message.recorded_s for message in opened.messages(["/x"])] == expected


def test_a_ros_1_bag(tmp_path):
    store = get_typestore(Stores.ROS1_NOETIC)
    with rosbag1.Writer(tmp_path / "old.bag") as bag:
        ours = bag.add_connection("/x", bags.FLOAT, typestore=store)
        bag.write(ours, 1, store.serialize_ros1(store.types[bags.FLOAT](7.1), bags.FLOAT))
    assert numbers(tmp_path / "old.bag") == [7]


def test_what_is_no_bag_is_refused(tmp_path):
    (tmp_path / "notes.mcap").write_text("time,field\n")
    with pytest.raises(InputError, match="cannot be read as a ROS bag.*neither"):
        numbers(tmp_path / "notes.mcap")


def test_no_room_to_unpack_is_not_taken_for_damage(tmp_path):
    record(tmp_path / "bag", "MCAP", "FILE")
    with file_size_limit(1000), pytest.raises(OSError, match="too large"):
        numbers(tmp_path / "bag")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("has_metadata", [False, True])
@pytest.mark.parametrize("pattern", ["{0}_run_2_2026_10_25-02_{1:02}_00", "run_2_{0}"])
@pytest.mark.parametrize(
    ("storage", "compression"), [("MCAP", None), ("SQLITE3", None), ("MCAP", "FILE")]
)
def test_splits_are_read_by_their_counters(tmp_path, storage, compression, pattern, has_metadata):
    """The local time in the newer names goes back here, as it does at the end of summer."""
    (folder := tmp_path / "bag").mkdir()
    names = []
    for count, counter in enumerate((0, 1, 2, 10), 1):
        file = record(tmp_path / f"part{count}", storage, compression, count)
        names.append(pattern.format(counter, 50 - counter) + "".join(file.suffixes))
        shutil.copy(file, folder / names[-1])
    if has_metadata:  # written before the later splits began
        listed = f"rosbag2_bagfile_information: {{relative_file_paths: [{names[0]}]}}"
        (folder / "metadata.yaml").write_text(listed)
        shutil.copy(file, folder / names[1].replace("run", "other"))
    assert numbers(folder) == [0, 0, 1, 0, 1, 2, 0, 1, 2, 3]


@pytest.mark.parametrize("other", ["1_other_2026_01_02-10_01_00", "0_run_2026_01_03-10_00_00"])
def test_splits_of_two_recordings_are_not_one_bag(tmp_path, other):
    file = record(tmp_path / "part", "MCAP", count=1)
    for stem in ("0_run_2026_01_02-10_00_00", other):
        shutil.copy(file, tmp_path / f"{stem}.mcap")
    with pytest.raises(InputError, match="not one ROS bag"):
        numbers(tmp_path)
