import numpy as np
import pytest
from full_disk import file_size_limit, tree

from qmag_nav.errors import InputError
from qmag_nav.storage import (
    all_or_none,
    atomic_path,
    load_arrays,
    refuse_overwrite,
    save_arrays,
    save_json,
    staged,
    text_output,
)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "track.csv"
    path.write_text("old")
    with pytest.raises(RuntimeError), atomic_path(path) as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_comes_back_if_the_new_one_cannot_take_its_place(tmp_path):
    bag = tmp_path / "bag"
    bag.mkdir()
    (bag / "metadata.yaml").write_text("old")
    before = tree(tmp_path)
    with pytest.raises(FileNotFoundError), staged(bag, sync=False):
        pass  # nothing is written, so the last rename fails
    assert tree(tmp_path) == before


def test_an_input_is_not_overwritten_through_a_link(tmp_path):
    (tmp_path / "log.csv").write_text("data")
    (tmp_path / "link.csv").symlink_to(tmp_path / "log.csv")
    with pytest.raises(InputError, match="also an input"):
        refuse_overwrite(tmp_path / "link.csv", None, tmp_path / "log.csv")


def test_arrays_come_back_only_as_their_kind_and_a_known_version(tmp_path):
    path = tmp_path / "stored.npz"
    save_arrays(path, {"a": np.arange(3)}, kind="weights", version=2, metadata={"seed": 5})
    arrays, metadata = load_arrays(path, kind="weights", version=3)
    assert arrays["a"].tolist() == [0, 1, 2]
    assert metadata["seed"] == 5
    with pytest.raises(InputError, match="upgrade"):
        load_arrays(path, kind="weights", version=1)
    with pytest.raises(InputError, match="not a qmag_nav calibration"):
        load_arrays(path, kind="calibration", version=2)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        load_arrays(path, kind="weights", version=2)


def test_files_of_one_set_appear_together_or_not_at_all(tmp_path):
    def write(text):
        for name in "ab":
            with text_output(tmp_path / name) as file:
                file.write(text)

    write("old")
    old = tree(tmp_path)
    with pytest.raises(KeyboardInterrupt), all_or_none():
        with all_or_none():
            write("new")
        raise KeyboardInterrupt
    assert tree(tmp_path) == old
    with all_or_none():
        write("new")
    assert tree(tmp_path) == dict.fromkeys(old, b"new")


def test_of_two_open_files_the_error_names_the_one_with_no_room(tmp_path):
    with (
        pytest.raises(OSError) as caught,
        file_size_limit(100),
        text_output(tmp_path / "long") as long,
        text_output(tmp_path / "short"),
    ):
        long.write("x" * 100_000)
    assert caught.value.filename == str(tmp_path / "long") and not tree(tmp_path)


def test_a_new_file_has_the_usual_permissions_and_a_link_stays_a_link(tmp_path):
    (tmp_path / "plain").touch()
    (tmp_path / "link").symlink_to("target")
    save_json(tmp_path / "link", {})
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "target").stat().st_mode == (tmp_path / "plain").stat().st_mode
