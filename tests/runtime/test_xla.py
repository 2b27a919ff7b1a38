import subprocess
import sys

import pytest

from jkf.runtime.xla import allow_fused_loops

OURS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"


@pytest.mark.parametrize(
    ("before", "version", "after"),
    [
        ({}, "0.10.2", OURS),
        ({"XLA_FLAGS": "--a=1"}, "0.10.2", f"--a=1 {OURS}"),
        ({"XLA_FLAGS": "--xla_backend_extra_options=b=2"}, "0.10.2", f"{OURS},b=2"),
        ({"XLA_FLAGS": OURS[:-3]}, "0.10.2", OURS[:-3]),
        ({"JKF_NO_XLA_FLAGS": "1"}, "0.10.2", None),
        ({}, "0.12.0", None),
    ],
)
def test_the_flag_is_added_only_where_needed_and_keeps_the_users(before, version, after):
    allow_fused_loops(before, version)
    assert before.get("XLA_FLAGS") == after


def test_importing_every_name_starts_no_backend_and_loads_no_heavy_library():
    code = (
        "import sys, jax; from jkf import *; from jax._src import xla_bridge;"
        "assert not xla_bridge.backends_are_initialized() and not jax.config.jax_enable_x64;"
        "print([name for name in ('pandas', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
