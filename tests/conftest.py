import gc
import os
from importlib import metadata

# The tests run on little data, so nearly all their time would go into making machine code. JAX 0.10 still has a
# quicker code generator; the run on the newest JAX tests the usual one.
os.environ["XLA_FLAGS"] = (
    os.environ.get("XLA_FLAGS", "")
    + " --xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false --xla_cpu_opt_preset=FAST_COMPILE"
    * metadata.version("jaxlib").startswith("0.10.")
)
os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers fill the cores, and idle threads would spin beside them.

import hypothesis
import jax
import pytest

import jkf  # noqa: F401  (sets its XLA option before the first computation)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)  # Tracing makes millions of objects, and few cycles.
hypothesis.settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="module", autouse=True)
def _free_compiled_code():
    yield
    jax.clear_caches()
