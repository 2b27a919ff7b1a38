import jax
import numpy as np
import pytest

import jkf
from tests.support import close, local_level, trees_close

KEY = jax.random.key(0)


def trial(key):
    x, y = jkf.simulate(local_level(), key, 20)
    return {"error": jkf.filter(local_level(), y).mean - x, "key": jax.random.key_data(key)}


@pytest.mark.parametrize("chunk", [1, 4, 100])
def test_a_study_is_vmap_over_split_keys_whatever_the_chunk(chunk):
    trees_close(jkf.monte_carlo(trial, KEY, 11, chunk=chunk), jax.vmap(trial)(jax.random.split(KEY, 11)), 1e-13)


def test_a_study_can_be_differentiated_and_batched():
    def mean_square(scale):
        return jkf.monte_carlo(lambda key: (scale * jax.random.normal(key)) ** 2, KEY, 10).mean()

    draws = jax.vmap(jax.random.normal)(jax.random.split(KEY, 10))
    close(jax.jit(jax.vmap(jax.grad(mean_square)))(np.array([1.0, 2.0])), np.array([2, 4]) * np.mean(draws**2))


def test_memory_does_not_grow_with_what_a_trial_drops():
    def scratch(runs):
        def study(key):
            return jkf.monte_carlo(lambda key: jkf.simulate(local_level(), key, 1000).y.mean(), key, runs)

        return jax.jit(study).lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert scratch(100_000) - scratch(1000) < 50 * 100_000  # one run's record alone has 8,000 bytes


def test_the_bar_counts_the_runs(capsys):
    jkf.monte_carlo(jax.random.normal, KEY, 11, progress=True)
    assert "11/11" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"), [((3, KEY, 2), "trial must"), ((trial, 0, 2), "key must"), ((trial, KEY, 0), "runs must")]
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jkf.monte_carlo(*arguments)
