"""Running exported C beside JAX."""

import shutil
import subprocess
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from jkf.export.checked_step import exported_fields
from tests.support import close

WARNINGS = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Wdouble-promotion", "-Wshadow", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


def needs(program):
    return pytest.mark.skipif(shutil.which(program) is None, reason=f"{program} is not installed")


def run(*command, cwd):
    return subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, check=False)


def succeeds(*command, cwd):
    done = run(*command, cwd=cwd)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


def build_replay(folder, name, *flags):
    succeeds("cc", *WARNINGS, *flags, f"{name}.c", f"{name}_test.c", "-lm", "-o", "replay", cwd=folder)
    return folder / "replay"


def replay(fast, y, u=None, t=None):
    fast.reset()
    rows = [[None] * len(y) if part is None else np.asarray(part) for part in (y, u, t)]
    return [fast.step(*sample) for sample in zip(*rows, strict=True)]


def check_against_jax(estimator, y, u=None, t=None, tolerance=1e-9):
    """The sample is two rows without gaps, so the C has seen nothing of the record."""
    fast = jkf.compile_c(estimator, np.zeros_like(y[:2]), *(None if part is None else part[:2] for part in (u, t)))
    estimates = replay(fast, y, u, t)
    for name, expected in exported_fields(jkf.filter(estimator, y, u, t).estimates).items():
        close(
            np.array([getattr(estimate, name) for estimate in estimates], float), np.array(expected, float), tolerance
        )
    return fast


class Nothing(NamedTuple):
    pass


class Values(NamedTuple):
    values: list
    log_likelihood: jax.Array


class Applying(jkf.Filter):
    """Reports a function of each sample."""

    function: object

    def init(self):
        return Nothing()

    def advance(self, state, sample):
        return state, Values(jax.tree.leaves(self.function(sample.y)), jnp.zeros(()))
