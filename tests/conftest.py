import os

# The tests run on little data, so nearly all their time would go into optimising machine code.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
os.environ["MPLBACKEND"] = "Agg"

import hypothesis
import jax
import pytest

import jkf  # noqa: F401  (sets its XLA option before the first computation)

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="module", autouse=True)
def _free_compiled_code():
    yield
    jax.clear_caches()
