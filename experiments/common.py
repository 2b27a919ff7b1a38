"""What the studies share: their options, tables and figures."""

import argparse
import json
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from jkf.io.atomic import replacing
from jkf.io.figures import save_figure


class Study:
    """Reads the command line, and writes `NAME.md` and the figures into the output folder."""

    def __init__(self, name: str, description: str | None, **paths: str):
        parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
        parser.add_argument("--quick", action="store_true", help="few short runs, only to see that all works")
        parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder (default: results)")
        for option, meaning in paths.items():
            parser.add_argument(f"--{option}", type=Path, metavar="PATH", help=meaning)
        self.name, self.options, self.text = name, parser.parse_args(), ""
        self.quick: bool = self.options.quick
        self.options.out.mkdir(parents=True, exist_ok=True)

    def table(self, title: str, head: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        text = f"{title}\n\n{markdown(head, rows)}\n"
        print(text, flush=True)
        self.text += text + "\n"
        with replacing(self.options.out / f"{self.name}.md") as file:
            file.write(self.text.encode())

    def save(self, figure: Figure, name: str) -> None:
        save_figure(figure, self.options.out / f"{self.name}_{name}.png")


def in_new_process(*command: Any) -> dict[str, Any]:
    """The JSON on the last line that a command prints. A new process has compiled nothing yet."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def job(python: Any, function: str, *arguments: Any) -> dict[str, Any]:
    """What a function of these studies returns in a new process."""
    module, name = function.rsplit(".", 1)
    code = f"import json, sys; from experiments.{module} import {name}; print(json.dumps({name}(*sys.argv[1:])))"
    return in_new_process(python, "-c", code, *arguments)


def rival(python: Path, name: str, folder: Path) -> dict[str, Any]:
    return in_new_process(python, Path(__file__).with_name("rivals.py"), name, folder)


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.4 * columns, 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def markdown(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [head, ["---"] * len(head), *rows])
