import pytest

from jkf.export import build


@pytest.fixture(autouse=True)
def _quick_and_strict_builds(monkeypatch, tmp_path):
    """Every build here must also be free of warnings."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(build, "FLAGS", (*build.FLAGS, "-O0", "-Wall", "-Wextra", "-pedantic", "-Werror"))
