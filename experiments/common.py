"""What the studies share: their options, tables and figures."""

import argparse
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
            parser.add_argument(f"--{option}", type=Path, metavar="CSV", help=meaning)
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


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.4 * columns, 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def markdown(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [head, ["---"] * len(head), *rows])
