"""Studies and benchmarks. Run each from the project's root, as `python -m experiments.NAME`.

Set JAX_NUM_CPU_DEVICES to the number of cores to spread a study over them.
"""

import jax

jax.config.update("jax_enable_x64", True)
