import os
import stat

import pytest

from jkf.io.atomic import replacing


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture(autouse=True)
def _usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_draft_is_never_more_open_than_the_file_it_replaces(mode, tmp_path):
    (path := tmp_path / "fit.json").touch()
    path.chmod(mode)
    with replacing(path) as file:
        file.write(b"new")
        assert [mode_of(draft) & ~mode for draft in tmp_path.iterdir() if draft != path] == [0]
    assert (mode_of(path), path.read_text()) == (mode, "new")


def test_a_new_file_follows_the_umask_and_may_have_the_longest_name(tmp_path):
    with replacing(path := tmp_path / ("a" * 255)) as file:
        file.write(b"new")
    assert mode_of(path) == 0o644


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="needs the right to change a file's owner")
def test_the_owner_and_the_group_stay(tmp_path):
    (path := tmp_path / "fit.json").touch(0o640)
    os.chown(path, 1234, 5678)
    with replacing(path) as file:
        file.write(b"new")
    assert (path.stat().st_uid, path.stat().st_gid, mode_of(path)) == (1234, 5678, 0o640)
