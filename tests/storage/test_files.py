import errno
import os
import stat
from pathlib import Path

import numpy as np
import pytest

from adaptgrid import InputError
from adaptgrid.numerics.files import atomic, check_writable, read_arrays, write_arrays

ARRAYS = {"0/values": np.arange(6.0).reshape(2, 3), "name": np.array("γ"), "none": np.empty(0)}


def write(path, data):
    with atomic(path) as file:
        file.write(data)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path, failure):
    def fail():
        with atomic(tmp_path / "file") as file:
            file.write(b"half")
            raise failure

    write(tmp_path / "file", b"whole")
    with pytest.raises(failure):
        fail()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"whole"]


def test_permissions_are_those_of_an_ordinary_file_or_of_the_earlier_one(tmp_path):
    (tmp_path / "ordinary").touch()
    write(tmp_path / "new", b"1")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "ordinary").stat().st_mode
    (tmp_path / "new").chmod(0o600)
    write(tmp_path / "new", b"2")
    assert stat.S_IMODE((tmp_path / "new").stat().st_mode) == 0o600


def test_a_link_stays_a_link(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "target")
    write(tmp_path / "link", b"data")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "target").read_bytes() == b"data"


def test_the_longest_name_can_be_written(tmp_path):
    write(tmp_path / ("n" * 255), b"data")
    assert (tmp_path / ("n" * 255)).read_bytes() == b"data"


def test_a_place_that_cannot_be_written_is_refused_and_left_alone(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path, cause in [
        (tmp_path / "missing" / "file", "does not exist"),
        (tmp_path, "folder or a device"),
        (tmp_path / "pipe", "folder or a device"),
        (tmp_path / ("n" * 300), "too long"),
        (None, "name of a file"),
        ("", "name of a file"),
    ]:
        with pytest.raises(InputError, match=cause):
            check_writable(path)
    check_writable(tmp_path / "fine")
    assert os.listdir(tmp_path) == ["pipe"]


def test_a_folder_without_permission_is_refused(tmp_path, monkeypatch):
    def deny(*_):  # No mode bits would stop a test that runs as root.
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "open", deny)
    with pytest.raises(InputError, match="Permission denied"):
        check_writable(tmp_path / "file")


def test_arrays_go_to_exactly_the_given_path_and_numpy_reads_them(tmp_path):
    write_arrays(tmp_path / "run.dat", ARRAYS)
    assert os.listdir(tmp_path) == ["run.dat"]
    np.testing.assert_equal(read_arrays(tmp_path / "run.dat"), ARRAYS)
    with np.load(tmp_path / "run.dat") as archive:
        np.testing.assert_equal(dict(archive), ARRAYS)


def test_no_cut_and_no_flipped_byte_changes_an_array_unnoticed(tmp_path):
    path = tmp_path / "run.npz"
    write_arrays(path, ARRAYS)
    data = path.read_bytes()
    for length in range(0, len(data), 7):
        path.write_bytes(data[:length])
        with pytest.raises(InputError):
            read_arrays(path)
    for at in range(0, len(data), 3):
        path.write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        try:
            arrays = read_arrays(path)
        except InputError:
            continue
        for name, array in arrays.items():
            np.testing.assert_array_equal(array, ARRAYS[name], strict=True)


def test_foreign_files_are_refused(tmp_path):
    np.save(tmp_path / "single.npy", np.ones(3))
    np.savez(tmp_path / "pickled.npz", value=np.array([{}], dtype=object))
    for name, cause in [
        ("single.npy", "not an .npz"),
        ("pickled.npz", "plain arrays"),
        ("missing.npz", "Cannot read"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_arrays(tmp_path / name)
