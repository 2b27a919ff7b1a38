"""Studies and benchmarks. Run each from the project's root, as `python -m experiments.NAME`."""

import jax

jax.config.update("jax_enable_x64", True)
