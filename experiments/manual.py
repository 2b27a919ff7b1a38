"""Draw the manual's pictures by running the pages' own code.

A link to `pictures/NAME.png` shows the figure that the code above it drew last, or the file that a `jkf` command above
it wrote with `--plot NAME.png`. A C block is saved under the name in its first comment, for a `cc` command below it.
The tests run the pages with the same function.
"""

import argparse
import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from matplotlib import pyplot
from PIL import Image

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

_PARTS = re.compile(
    r"```python\n(?P<code>(?s:.*?))```"
    r"|```c\n(?P<program>/\* (?P<file>\w+\.c) \*/(?s:.*?))```"
    r"|^(?P<command>jkf (?:fit|track|export) .*)"
    r"|^(?P<build>cc .*)"
    r"|pictures/(?P<picture>\w+\.png)\)",
    re.MULTILINE,
)
_COLOURS = 64  # A palette makes a plot's file a third of the size.


def run_page(page: Path, folder: Path) -> list[Path]:
    """Run a page's code and commands in an empty folder, beside the bundled records. Returns the pictures drawn."""
    for records in ("jkf/io/data", "notebooks"):
        shutil.copytree(ROOT / records, folder / records)
    namespace: dict[str, Any] = {}
    pictures = []
    with contextlib.chdir(folder):
        for part in _PARTS.finditer(page.read_text()):
            if part["code"]:
                exec(part["code"], namespace)
            elif part["command"]:
                _run_command(part["command"], folder)
            elif part["program"]:
                (folder / part["file"]).write_text(part["program"])
            elif part["build"]:
                subprocess.run(part["build"], shell=True, check=True)
            else:
                pictures.append(_save_picture(folder / part["picture"]))
    pyplot.close("all")
    return pictures


def _run_command(command: str, folder: Path) -> None:
    """A warning counts as a failure."""
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    done = subprocess.run([sys.executable, "-Pm", *shlex.split(command)], env=environment, capture_output=True)
    if done.returncode or done.stderr:
        raise RuntimeError(f"{command} ended with status {done.returncode}: {done.stderr.decode()}")


def _save_picture(path: Path) -> Path:
    if not path.exists():
        if not pyplot.get_fignums():
            raise RuntimeError(f"No code above the link to {path.name} draws a figure.")
        pyplot.savefig(path, dpi=90)
        pyplot.close("all")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="default: all")
    pyplot.switch_backend("Agg")
    for page in parser.parse_args().pages:
        with tempfile.TemporaryDirectory() as folder:
            for picture in run_page(page.resolve(), Path(folder)):
                with Image.open(picture) as image:
                    small = image.convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE)
                small.save(ROOT / "docs/pictures" / picture.name, optimize=True)
                print(f"{page.name}: drew {picture.name}", flush=True)


if __name__ == "__main__":
    main()
