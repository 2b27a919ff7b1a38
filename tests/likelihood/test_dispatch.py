"""A fit names the path that ran, and `fast_path=False` gives the same fit by the plain one."""

import jax
import numpy as np
import optax
import pytest

import jkf
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options, run_fit
from jkf.likelihood import dispatch
from jkf.likelihood.plain import LONG_RECORD
from tests.support import NAN, close, local_level, swinging, uneven_record

W, V = np.random.default_rng(0).normal(size=(2, LONG_RECORD + 300))
LONG = 0.5 * W.cumsum() + V
SHORT = LONG[:100]
GAPPED = np.where(np.arange(len(LONG)) % 7 == 3, NAN, LONG)
GUESS = jkf.Positive(0.3)


def forbid_fast_paths(monkeypatch):
    def fail(*_):
        pytest.fail("a fast path ran")

    for path in (dispatch.SteadyState, dispatch.BlockAdjoint):
        monkeypatch.setattr(path, "sum", fail)
    for path in (dispatch.Adjoint, dispatch.Replay):
        monkeypatch.setattr(path, "evaluate", fail)
    cost = dispatch.cost  # It may have been compiled already, and would then not come to `sum`.
    monkeypatch.setattr(dispatch, "cost", lambda *arguments: fail() if arguments[-1] else cost(*arguments))


def assert_same_by_the_plain_path(monkeypatch, path, *arguments, **options):
    fast = jkf.fit(*arguments, **options)
    forbid_fast_paths(monkeypatch)
    plain = jkf.fit(*arguments, **options, fast_path=False)
    assert (fast.path, plain.path) == (path, "plain")
    close([fast.params, fast.stderr, fast.log_likelihood], [plain.params, plain.stderr, plain.log_likelihood], 1e-6)


def test_the_adjoint(monkeypatch):
    assert "Computation path: adjoint." in str(jkf.fit(local_level, GUESS, SHORT)).splitlines()
    assert_same_by_the_plain_path(monkeypatch, "adjoint", local_level, GUESS, SHORT)


@pytest.mark.parametrize("options", [{"optimizer": "gauss-newton"}, {"optimizer": optax.lbfgs()}, {"anneal": True}])
def test_every_optimiser_and_stage_obeys(monkeypatch, options):
    assert_same_by_the_plain_path(monkeypatch, "adjoint", local_level, GUESS, SHORT, **options)


def test_the_replay(monkeypatch):
    assert_same_by_the_plain_path(monkeypatch, "replay", lambda r: swinging(R=r), GUESS, *uneven_record(25))


@pytest.mark.parametrize(("y", "path"), [(LONG, "steady state"), (GAPPED, "block adjoint")], ids=["whole", "gapped"])
def test_a_record_too_long_for_the_adjoint(monkeypatch, y, path):
    monkeypatch.setattr(dispatch, "MOST_KEPT", 100)
    assert_same_by_the_plain_path(monkeypatch, path, local_level, GUESS, y)


def test_fast_paths_that_hand_over_at_the_estimate_are_not_named(monkeypatch):
    """The prior is too vague for the block adjoint, and the gaps leave no steady state."""
    monkeypatch.setattr(dispatch, "MOST_KEPT", 100)
    assert jkf.fit(lambda q: local_level(q, P0=1e9), GUESS, GAPPED).path == "plain"


def test_a_squared_cost_and_the_likelihood_after_it(monkeypatch):
    assert_same_by_the_plain_path(monkeypatch, "steady state", local_level, GUESS, LONG, objective="innovations")


def test_the_later_fit_of_the_noise(monkeypatch):
    forbid_fast_paths(monkeypatch)
    params = {"q": GUESS, "r": jkf.Fixed(1.0)}
    options = Options(second_fit={"r": jkf.Positive(1.0)}, fast_path=False)
    fit = run_fit(lambda p: local_level(**p), params, [jkf.Record(SHORT)], Criterion("innovations"), options)
    assert (fit.path, fit.free_parameters) == ("plain", 2)


@pytest.mark.slow
def test_a_custom_objective_obeys_even_if_it_was_compiled_before(monkeypatch):
    allowed = []

    @jax.jit
    def objective(model, y, u, t):
        allowed.append(dispatch.fast_path_allowed.get())
        return -jkf.log_likelihood(model, y)

    assert_same_by_the_plain_path(monkeypatch, "custom", local_level, GUESS, LONG, objective=objective)
    assert allowed == [True, False]
    assert dispatch.fast_path_allowed.get()


def test_a_gate_has_no_fast_path():
    assert jkf.fit(lambda q: jkf.KalmanFilter(local_level(q), gate=9), GUESS, SHORT).path == "plain"


def test_under_a_transformation():
    def path_under(transformation, y):
        paths = []

        def estimate(y):
            fit = jkf.fit(local_level, GUESS, y)
            paths.append(fit.path)
            return fit.params

        transformation(estimate, y)
        return paths[0]

    assert path_under(jax.eval_shape, SHORT) == "plain"
    assert path_under(jax.eval_shape, LONG) == "block adjoint or steady state or plain"
    assert path_under(lambda f, y: jax.jvp(f, (y,), (y,)), SHORT) == "adjoint"
