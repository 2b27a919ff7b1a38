"""The `jkf` command. JAX loads only once the arguments are sound."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jkf.cli.arguments import parse
from jkf.cli.cache import compilation_cache


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _check_destinations(options)
            _run(options)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    except Exception as error:  # A user's own model can raise anything.
        if options.traceback:
            raise
        _say("error", error if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: {error}")
        return 1
    return 0


def _say(kind: str, message: object) -> None:
    print(f"jkf: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _check_destinations(options: Any) -> None:
    """Find out before the work what would stop its results from being written, or would overwrite its sources."""
    from jkf.io.atomic import writable

    taken = [Path(getattr(options, name)).resolve() for name in ("file", "model") if hasattr(options, name)]
    for flag in ("save", "plot"):
        if (path := getattr(options, flag, None)) is not None:
            if any(
                writable(path) == other or (path.exists() and other.exists() and path.samefile(other))
                for other in taken
            ):
                raise ValueError(f"--{flag} {path} would overwrite a file that this command uses. Choose another name.")
            taken.append(writable(path))


def _run(options: Any) -> None:
    import jax

    from jkf.cli import demo, fit, track

    jax.config.update("jax_enable_x64", True)
    with compilation_cache():
        {"demo": demo.run, "fit": fit.run, "track": track.run}[options.command](options)
