"""Where jkf keeps compiled code between processes."""

import os
from pathlib import Path


def make_cache_folder() -> Path | None:
    """None if it cannot be made. Without a cache, a run is only slower."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jkf"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder
