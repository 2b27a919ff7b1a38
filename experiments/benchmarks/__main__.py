"""Time jkf beside its peers. Results are checked equal first. The peers come with `pip install ".[benchmark]"`."""

import argparse
import os
import platform
from pathlib import Path

import jax

from experiments.benchmarks import exported, linear, methods, mixtures, navigation, scaling
from experiments.benchmarks.harness import HEAD
from experiments.benchmarks.picture import plot
from experiments.common import markdown
from jkf.io.atomic import replacing
from jkf.io.figures import save_figure

GROUPS = {
    function.__name__: function
    for function in (
        *(linear.likelihood, linear.gaps, linear.gradient, linear.smoother, linear.batch, linear.fit, linear.step),
        *(methods.iswqo, methods.rls, methods.extended, methods.continuous),
        *(scaling.waits, scaling.length, scaling.outputs, scaling.memory, scaling.devices, scaling.tables),
        *(mixtures.imm, mixtures.particle),
        navigation.navigation,
        exported.export,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder (default: results)")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="also time the waits of this checkout of jkf")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()}")
    options.out.mkdir(parents=True, exist_ok=True)
    rows, title = (
        [],
        f"JAX {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores ({platform.machine()})",
    )
    print(f"{title}\n\n{markdown(HEAD, [])}")
    for name in options.groups or GROUPS:
        for row in scaling.waits(options.against) if name == "waits" else GROUPS[name]():
            rows.append(row)
            print(markdown(HEAD, [row]).splitlines()[-1], flush=True)
        with replacing(options.out / f"benchmarks_jax_{jax.__version__}.md") as file:
            file.write(f"{title}\n\n{markdown(HEAD, rows)}\n".encode())
    if figure := plot(rows):
        save_figure(figure, options.out / f"benchmarks_jax_{jax.__version__}.png")


main()
