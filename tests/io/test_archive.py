import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

from rua_jax import InputError
from rua_jax.io import archive
from rua_jax.io.archive import Archive, read_archive, write_archive

NAMES = ["corr(a,b)", "load/m", "load_m", "größe", " x", "x", "x ", "sample", "", ".", "a\0b", "1"]
EXTREMES = [np.nan, np.inf, -np.inf, -0.0, 5e-324, 0.1 + 0.2, 9.969209968386869e36]
SAMPLE = Archive(
    "Posterior",
    {"z": EXTREMES, "a": {"größe\0": [None, True, 2**70]}},
    {
        "updates/1": {
            "w": (("sample",), np.arange(3.0)),
            "sample_2": ((), np.array(7)),
            "key": (("k",), np.uint32([0, 2**32 - 1])),
        },
        "updates": {name: (("sample",), np.full(2, float(k))) for k, name in enumerate(NAMES)},
        "kinds": {
            "floats": (("n",), np.array(EXTREMES)),
            "integers": (("n",), np.array([-(2**63), 2**63 - 1, -(2**63) + 2])),
            "flags": (("n", "n"), np.array([[True, True], [False, True]]).T),
            "empty": (("none", "a/b"), np.zeros((0, 2))),
            "n": ((), np.array(np.nan)),
            "flag": ((), np.array(True)),
        },
        "nothing": {},
    },
)
SMALL = Archive("Small", {"a": 1.5}, {"g": {"x": (("n",), np.array([1.25, 2.5]))}})


def fully(stored):
    arrays = [
        (group, name, axes, values.dtype, values.shape, values.tobytes())
        for group, variables in stored.groups.items()
        for name, (axes, values) in variables.items()
    ]
    return stored.kind, json.dumps(stored.record), list(stored.groups), arrays


@pytest.fixture
def saved(tmp_path):
    write_archive(tmp_path / "small.nc", SMALL)
    return tmp_path / "small.nc"


def test_awkward_names_and_values_come_back_exactly_and_xarray_opens_them(tmp_path):
    path = tmp_path / "größe.nc"
    write_archive(path, SAMPLE)
    assert fully(read_archive(path)) == fully(SAMPLE)
    with xarray.open_datatree(path) as tree:
        assert tree["updates"]["corr(a,b)"].values.tolist() == [0, 0]
        assert tree["updates/1"]["w"].values.tolist() == [0, 1, 2]
        assert tree.attrs["rua_jax_format"] == 1
        assert tree.attrs["numpy_version"] == np.__version__


def test_texts_label_a_dimension(tmp_path):
    labels = np.array(["größe", "a\0b", ""])
    group = {"y": (("name",), np.arange(3.0)), "name": (("name",), labels)}
    write_archive(tmp_path / "a.nc", Archive("Small", {}, {"g": group}), notes={"note": "a\0"})
    assert read_archive(tmp_path / "a.nc").groups["g"]["name"][1].tolist() == ["größe", "a b", ""]
    with xarray.open_datatree(tmp_path / "a.nc") as tree:
        assert tree["g/y"].sel(name="a b") == 1 and tree.attrs["note"] == "a "


def test_a_file_of_the_first_format_still_opens():
    # Never write this file again: it stands for those that users hold.
    assert fully(read_archive(Path(__file__).with_name("archive_format_1.nc"))) == fully(SAMPLE)


def test_a_record_of_several_megabytes(tmp_path):
    large = Archive("Large", {"text": "abcde" * 10**6}, {})
    write_archive(tmp_path / "large.nc", large)
    assert read_archive(tmp_path / "large.nc") == large


def test_only_overwrite_replaces_a_file(saved):
    (plain := saved.with_name("plain")).touch()
    assert saved.stat().st_mode == plain.stat().st_mode
    with pytest.raises(InputError, match="overwrite=True"):
        write_archive(saved, SMALL._replace(kind="Other"))
    assert read_archive(saved).kind == "Small"
    write_archive(saved, SMALL._replace(kind="Other"), overwrite=True)
    assert read_archive(saved).kind == "Other"
    assert set(saved.parent.iterdir()) == {saved, plain}


def refuse(*arguments):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(InputError, match="No space left"):
        write_archive(saved, SMALL._replace(kind="Other"), overwrite=True)
    assert list(saved.parent.iterdir()) == [saved]
    assert read_archive(saved).kind == "Small"


def test_a_drive_without_hard_links(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", refuse)
    write_archive(path := tmp_path / "a.nc", SMALL)
    with pytest.raises(InputError, match="exists already"):
        write_archive(path, SMALL._replace(kind="Other"))
    assert list(tmp_path.iterdir()) == [path]
    assert fully(read_archive(path)) == fully(SMALL)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"record": {"a": [{1: 2}]}}, "key 1 is not text"),
        ({"record": {"a": np.zeros(2)}}, "JSON"),
        ({"groups": {"a//b": {}}}, "cannot name a group"),
        ({"groups": {"g": {"x": ((), np.array(1j))}}}, "holds complex128"),
        ({"groups": {"g": {"x": ((), np.zeros(2))}}}, "has shape"),
    ],
)
def test_what_cannot_come_back_is_not_written(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        write_archive(tmp_path / "a.nc", SMALL._replace(**changes))
    assert not list(tmp_path.iterdir())


def test_other_files_are_named_for_what_they_are(tmp_path, monkeypatch):
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("a,b\n1,2\n")
    xarray.Dataset({"a": ("n", [1.0])}).to_netcdf(tmp_path / "other", engine="h5netcdf")
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT", 2)
        write_archive(tmp_path / "newer", SMALL)
    messages = {"missing": "does not exist", "": "is a folder", "empty": "is empty"}
    messages |= {"text": "not a result", "other": "not a result", "newer": "needs a newer rua_jax"}
    for name, message in messages.items():
        with pytest.raises(InputError, match=message):
            read_archive(tmp_path / name)
    with pytest.raises(InputError, match="no folder"):
        write_archive(tmp_path / "missing" / "a.nc", SMALL)


def test_damage_is_refused(saved):
    content = saved.read_bytes()
    places = range(8, len(content) - 80, 97)
    flipped = [content[:k] + bytes([content[k] ^ 4]) + content[k + 1 :] for k in places]
    for damaged in [*flipped, *(content[:k] for k in places)]:
        saved.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            read_archive(saved)


def test_without_its_seal_a_file_opens_only_if_its_contents_are_unchanged(saved):
    saved.write_bytes(saved.read_bytes()[:-80])
    assert fully(read_archive(saved)) == fully(SMALL)
    with h5py.File(saved, "r+") as file:
        file["g/x"][0] = 1.5
    with pytest.raises(InputError, match="contents do not match"):
        read_archive(saved)


def test_nothing_stays_open(saved):
    before = h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE)
    kept = read_archive(saved)
    assert h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE) <= before
    assert kept.groups["g"]["x"][1].flags.writeable


@pytest.mark.thorough
def test_the_libraries_are_imported_on_demand():
    script = "import sys, rua_jax.io.archive; assert not {'xarray', 'h5py'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
