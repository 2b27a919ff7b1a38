import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

import jkf
from jkf import SO3
from tests.support import NAN, close, local_level


def level_record(seed, steps=60):
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.normal(size=steps) * 0.5)
    y = x + rng.normal(size=steps)
    x[::7] = NAN
    return jkf.Record(y, x=x)


RECORDS = [level_record(seed, 60 - 5 * seed) for seed in range(6)]


def level(p):
    return local_level(p["q"])


def cost_by_hand(kind, q, records):
    terms = []
    for record in records:
        mean, P = 0.0, 1.0
        for y, x in zip(np.ravel(record.y), np.ravel(record.x), strict=True):
            mean, P = mean + P / (P + 1) * (y - mean), P / (P + 1)
            terms.append(
                (x - mean) ** 2 if kind == "state_error" else (np.log(2 * np.pi * P) + (x - mean) ** 2 / P) / 2
            )
            P += q
    return np.nanmean(terms) if kind == "state_error" else np.nansum(terms)


def best_by_hand(kind, records):
    found = minimize_scalar(lambda s: cost_by_hand(kind, np.exp(s), records), (-3, 0), tol=1e-10)
    return np.exp(found.x), found.fun


@pytest.mark.parametrize("kind", ["state_error", "state_likelihood"])
def test_the_objectives_reach_the_minimum_of_a_filter_written_by_hand(kind, tmp_path):
    fit = jkf.fit(level, {"q": jkf.Positive(3.0)}, RECORDS, objective=kind)
    close((fit.params["q"], fit.cost), best_by_hand(kind, RECORDS), 1e-5)
    assert fit.converged
    assert "gives no standard errors" in repr(fit)
    close(fit.history.cost.iloc[[0, -1]], [cost_by_hand(kind, 3.0, RECORDS), fit.cost], 1e-6)
    jkf.save_fit(fit, tmp_path / "fit.json")
    assert jkf.load_fit(tmp_path / "fit.json").history.equals(fit.history)


@pytest.mark.parametrize("kind", ["state_error", "state_likelihood"])
def test_only_the_known_parts_of_a_state_on_a_manifold_count(kind):
    state = jkf.Product(attitude=SO3(), offset=2)
    rng = np.random.default_rng(0)
    x = np.array(state.join(attitude=SO3.exp(rng.normal(size=(6, 3)) / 3), offset=rng.normal(size=(6, 2))))
    x[1], x[2, 0], x[3, 4] = NAN, NAN, NAN
    record = jkf.Record(rng.normal(size=(6, 2)), x=x)

    def build(p):
        return jkf.NonlinearModel(
            f=lambda x, u, t: x,
            h=lambda x, u, t: SO3.rotate(x[:4], jnp.ones(3))[:2] + x[4:],
            Q=p,
            R=1.0,
            initial=jkf.Gaussian([1, 0, 0, 0, 0, 0], 0.1),
            manifold=state,
        )

    fit = jkf.fit(build, jkf.Positive(0.1), record, objective=kind, batch=1, max_steps=3)
    result = jkf.filter(fit, record)
    errors = np.asarray(state.minus(x, result.mean))
    expected = np.nanmean(errors**2)
    if kind == "state_likelihood":
        rows = [(e, np.asarray(P), ~np.isnan(e)) for e, P in zip(errors, result.cov, strict=True)]
        expected = -sum(multivariate_normal(cov=P[k][:, k]).logpdf(e[k]) for e, P, k in rows if k.any())
    close(fit.cost, expected)
    assert fit.history.cost.is_monotonic_decreasing
    assert len(set(fit.history.cost)) == 3


def test_mini_batches_come_close_to_the_minimum_on_all_records():
    fit = jkf.fit(level, {"q": jkf.Positive(3.0)}, RECORDS, objective="state_error", batch=2, max_steps=600)
    best, least = best_by_hand("state_error", RECORDS)
    close(fit.params["q"] / best, 1, 0.03)
    close(fit.cost, least, 1e-4)
    assert list(fit.history) == ["cost"]
    assert len(fit.history) == fit.steps == 600


def test_the_batches_of_one_pass_add_up_to_the_likelihood_and_one_prior():
    fit = jkf.fit(level, {"q": 0.5}, RECORDS, optimizer=optax.sgd(0.0), batch=2, max_steps=3, prior=lambda p: -p["q"])
    close([fit.history.cost.mean(), fit.cost], 0.5 - jkf.log_likelihood(level({"q": 0.5}), RECORDS))
    close(fit.log_likelihood, 0.5 - fit.cost)


@pytest.mark.parametrize("options", [{"optimizer": optax.adam(0.05), "batch": 1}, {}])
def test_validation_keeps_the_step_that_does_best_on_it(options):
    restless = jkf.Record(RECORDS[1].y * 3, x=RECORDS[1].x * 2 + RECORDS[1].y)
    guess = {"q": jkf.Positive(10.0)}
    fit = jkf.fit(level, guess, RECORDS[2:], objective="state_error", validation=restless, max_steps=150, **options)
    validation = fit.history.validation_cost
    close(cost_by_hand("state_error", float(fit.params["q"]), [restless]), validation.min())
    assert validation.min() < min(validation.iloc[[0, -1]])
    assert f"step {validation.idxmin()}," in repr(fit)


def test_a_network_learns_noise_that_depends_on_the_input():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (4, 500))
    records = [jkf.Record(np.exp(row) * rng.normal(size=500), row) for row in u]

    def build(network):
        noise = jkf.Sensor(lambda x, u, t: x, lambda x, u, t: jnp.exp(network(u)))
        return jkf.NonlinearModel(f=lambda x, u, t: x, Q=0, initial=jkf.Gaussian(0, 1), sensors={"level": noise})

    network = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    fit = jkf.fit(build, network, records[:3], batch=1, validation=records[3:], max_steps=150)
    grid = np.array([[-0.6], [0.0], [0.6]])
    close(jax.vmap(fit.params)(grid) - 2 * grid, 0, 0.2)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.ones(5), {"objective": "state_error"}, "y has no true states"),
        (jkf.Record(np.ones(5), x=np.ones((5, 2))), {"objective": "state_error"}, r"x of y has shape \(5, 2\)"),
        (jkf.Record(np.ones(2), x=[NAN, NAN]), {"objective": "state_likelihood"}, "holds only NaN"),
        (RECORDS, {"objective": "state_error", "validation": jkf.Record(np.ones(5))}, "validation has no true states"),
        (RECORDS, {"objective": "state_error", "stderr": True}, "errors of a filter are correlated"),
        (RECORDS, {"validation": jkf.Record([1e200, 1.0])}, "validation cost was not finite at any step"),
        (RECORDS, {"batch": 7}, r"batch is 7, but y has 6 record"),
        (RECORDS, {"batch": 2, "starts": 3}, "starts is given, which a fit with batch"),
        (RECORDS, {"validation": np.ones(5)}, "validation must be a jkf.Record"),
        (RECORDS, {"batch": 2, "optimizer": optax.lbfgs()}, "evaluates the objective itself"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jkf.fit(level, {"q": jkf.Positive(1.0)}, y, **options)
