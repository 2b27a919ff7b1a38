import struct
import zlib

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import jkf
from jkf.io import limits
from tests.support import NAN


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.mat"


@pytest.mark.parametrize("compressed", [False, True])
def test_matrices_and_structs(path, compressed):
    contents = {"log": {"t": [0, 1, 2]}, "M": np.array([[0, 20.5], [0.5, NAN], [1, 21.25]]), "other": [1, 2]}
    savemat(path, contents, do_compression=compressed)
    np.testing.assert_array_equal(jkf.read_table(path, ["log.t", "m2"]).T, [[0, 1, 2], [20.5, NAN, 21.25]])
    with pytest.raises(ValueError, match="differ in length"):
        jkf.read_table(path)


def test_scalars_are_kept_and_fill_a_column_when_named(path):
    savemat(path, {"y": [1, 2], "Ts": 0.1, "rig": {"gain": np.int16(3)}})
    table = jkf.read_table(path)
    assert (list(table), table.attrs["scalars"]) == (["y"], {"Ts": 0.1, "rig.gain": 3})
    assert jkf.read_table(path, ["Ts", "y"]).to_dict("list") == {"Ts": [0.1, 0.1], "y": [1, 2]}


@pytest.mark.parametrize("version", ["4", "5"])
def test_scalars_alone_make_one_row(path, version):
    savemat(path, {"y": 1.5, "u": 2.0}, format=version)
    assert jkf.read_table(path).to_dict("list") == {"y": [1.5], "u": [2]}


@pytest.mark.parametrize("other", ["a note", np.ones((2, 2, 2)), sparse.eye(2), np.zeros(0)])
def test_what_is_no_column_is_accounted_for(path, other):
    savemat(path, {"y": [1, 2], "other": other})
    assert jkf.read_table(path).attrs["skipped"] == ["other"]
    with pytest.raises(ValueError, match="'other' is not a full numeric vector"):
        jkf.read_table(path, "other")


@pytest.mark.parametrize(
    ("columns", "message"), [("run7.sensor42x", r"the columns are 'run7\.sensor42', .* 2988 more"), (None, "differ")]
)
def test_a_message_about_thousands_of_fields_is_short(path, columns, message):
    savemat(path, {f"run{i}": {f"sensor{j}": np.ones(2 + j) for j in range(100)} for i in range(30)})
    with pytest.raises(ValueError, match=message) as error:
        jkf.read_table(path, columns)
    assert len(str(error.value)) < 600


@pytest.mark.parametrize("contents", [{"y": np.zeros(200_000)}, {name: np.zeros(50_000) for name in "abc"}])
def test_the_limit_holds_for_the_unpacked_size(path, contents, monkeypatch):
    savemat(path, contents, do_compression=True)
    monkeypatch.setattr(limits, "SIZE_LIMIT", 1.7e6)
    assert list(jkf.read_table(path)) == list(contents)
    monkeypatch.setattr(limits, "SIZE_LIMIT", 1e6)
    with pytest.raises(ValueError, match=r"unpacks to .* more than the limit"):
        jkf.read_table(path)


@pytest.mark.parametrize(("stated", "limit"), [(3_000_000_000, 2e9), (64, 1e6)])
def test_either_the_stated_or_the_real_size_is_enough_to_refuse(path, stated, limit, monkeypatch):
    savemat(path, {"y": np.zeros(200_000)})
    whole = path.read_bytes()
    packed = zlib.compress(struct.pack("=II", 14, stated) + whole[136:])
    path.write_bytes(whole[:128] + struct.pack("=II", 15, len(packed)) + packed)
    monkeypatch.setattr(limits, "SIZE_LIMIT", limit)
    with pytest.raises(ValueError, match=r"unpacks to .* more than the limit"):
        jkf.read_table(path)
