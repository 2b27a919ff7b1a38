"""The `jkf` command."""

import argparse
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="jkf")
    demo = parser.add_subparsers(required=True).add_parser("demo", help="fit the Nile and CO2 series")
    demo.add_argument("--plot", default="demo.png")
    options = parser.parse_args(arguments)
    import jax

    from jkf.cli.demo import run_demo

    jax.config.update("jax_enable_x64", True)
    run_demo(options.plot)
    return 0
