"""The `jkf` command. JAX loads only once the arguments are sound."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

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


def _check_destinations(options: Namespace) -> None:
    """Find out before the work what would stop its results from being written, or would overwrite its sources."""
    from jkf.io.atomic import resolve_destination

    in_use = [Path(source).resolve() for source in (options.file, *options.more, options.model) if source is not None]
    for flag, path in (("--save", options.save), ("--plot", options.plot)):
        if path is None:
            continue
        target = resolve_destination(path)
        if target in in_use or (target.exists() and any(other.exists() and target.samefile(other) for other in in_use)):
            raise ValueError(f"{flag} {path} would overwrite a file that this command uses. Choose another name.")
        in_use.append(target)


def _run(options: Namespace) -> None:
    import jax

    from jkf.cli import demo, export, fit, track

    jax.config.update("jax_enable_x64", True)
    with compilation_cache():
        {"demo": demo.run, "export": export.run, "fit": fit.run, "track": track.run}[options.command](options)
