"""C source to a loaded library, by way of the system's compiler and a cache on disk."""

import contextlib
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from jkf.io.atomic import replacing
from jkf.io.cache_folder import make_cache_folder

FLAGS = ("-std=c99", "-O2", "-fno-math-errno", "-fPIC", "-shared")
_KEPT = 100  # builds


def load_library(files: dict[str, str]) -> ctypes.CDLL:
    """Build these files, by name, unless an earlier process has."""
    recipe = repr((files, FLAGS, os.environ.get("CC"), platform.system(), platform.machine(), platform.libc_ver()))
    key = hashlib.sha256(recipe.encode()).hexdigest()[:32]
    folder = make_cache_folder()
    for path in [] if folder is None else folder.glob(f"step-{key}-*.so"):
        with contextlib.suppress(OSError):
            if path.name == _name_build(key, path.read_bytes()):  # Loading a damaged library could end the process.
                path.touch()
                return ctypes.CDLL(str(path))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        built = _build(Path(scratch), files, f"{key}.so")
        if folder is not None:
            with contextlib.suppress(OSError):
                return ctypes.CDLL(str(_keep(folder, key, built.read_bytes())))
        return ctypes.CDLL(str(built))


def find_compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CC", ""))
    for command in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    missing = f"CC is {chosen[0]!r}, which is not found" if chosen else "none of cc, gcc and clang is found"
    raise RuntimeError(
        f"compile_c needs a C compiler, but {missing}. Install one: `apt install gcc` on Debian or Ubuntu, "
        "`xcode-select --install` on macOS, or MinGW-w64's gcc on Windows. Set CC if it has another name. export_c "
        "needs none."
    )


def _build(folder: Path, files: dict[str, str], name: str) -> Path:
    for file, text in files.items():
        (folder / file).write_text(text)
    command = [*find_compiler(), *FLAGS, *(file for file in files if file.endswith(".c")), "-lm", "-o", name]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    if run.returncode:
        raise RuntimeError(f"`{shlex.join(command)}` failed. Set CC to a working gcc or clang.\n{run.stderr[-2000:]}")
    return folder / name


def _name_build(key: str, content: bytes) -> str:
    return f"step-{key}-{hashlib.sha256(content).hexdigest()[:16]}.so"


def _keep(folder: Path, key: str, content: bytes) -> Path:
    """Store a build, and remove those that were used longest ago."""
    path = folder / _name_build(key, content)
    with replacing(path) as file:
        file.write(content)
    with contextlib.suppress(OSError):  # Another process may be removing them too.
        for old in sorted(folder.glob("step-*.so"), key=os.path.getmtime)[:-_KEPT]:
            old.unlink()
    return path
