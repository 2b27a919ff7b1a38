"""One Monte Carlo study across several processes. Start this once in each of them.

Under Slurm or Open MPI no option is needed. Elsewhere give all three.
"""

import argparse

import jax
from jax.experimental.multihost_utils import process_allgather
from jaxtyping import Array, PRNGKeyArray

import jkf


def trial(key: PRNGKeyArray) -> Array:
    model = jkf.LinearModel(A=0.9, C=1.0, Q=1.0, R=1.0, initial="stationary")
    x, y = jkf.simulate(model, key, 1000)
    return ((jkf.filter(model, y).mean - x) ** 2).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process", type=int, help="this one's number, from 0")
    options = parser.parse_args()
    jax.distributed.initialize(
        options.coordinator, options.processes, options.process, coordinator_bind_address=options.coordinator
    )
    errors = process_allgather(jkf.monte_carlo(trial, jax.random.key(0), 1000), tiled=True)
    if jax.process_index() == 0:
        print(f"{len(errors)} runs on {jax.device_count()} devices: mean squared error {errors.mean():.12f}")


if __name__ == "__main__":
    main()
