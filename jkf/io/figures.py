"""Figures as files."""

from pathlib import Path
from typing import Any

from jkf.io.atomic import PathLike, replacing


def save_figure(figure: Any, path: PathLike) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=110)
