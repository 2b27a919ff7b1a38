import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jkf
from jkf import SO3
from tests.navigation import STATE, X0, as_scipy, from_scipy, right_jacobian
from tests.support import close, slopes

AXIS = np.array([2.0, -1.0, 2.0]) / 3


@given(st.integers(0, 10**6))
def test_rotations_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    v = rng.normal(size=(5, 3)) * 10.0 ** rng.uniform(-9, 0.5, size=(5, 1))
    other = Rotation.random(5, random_state=seed)
    p, q = SO3.exp(v), from_scipy(other)
    close(as_scipy(p).as_matrix(), Rotation.from_rotvec(v).as_matrix(), 1e-14)
    close(SO3.log(p), Rotation.from_rotvec(v).as_rotvec(), 1e-13)
    close(SO3.log(-q), other.as_rotvec(), 1e-13)
    close(as_scipy(SO3.multiply(p, q)).as_matrix(), (as_scipy(p) * other).as_matrix(), 1e-14)
    close(SO3.rotate(q, v), other.apply(v), 1e-14)
    close(SO3.rotate(SO3.inverse(q), v), other.inv().apply(v), 1e-14)
    close(SO3().minus(SO3().plus(q, v), q), Rotation.from_rotvec(v).as_rotvec(), 1e-13)


@jax.jit
def _derivatives(v):
    def round_trip(v):
        return SO3.log(SO3.exp(v))

    return jax.jacrev(SO3.exp)(v), jax.jacrev(round_trip)(v), jax.hessian(round_trip)(v)


@pytest.mark.parametrize("angle", [0.0, 1e-9, 0.0999, 0.1001, 1.0, np.pi])
def test_derivatives_hold_at_zero_at_the_end_of_the_series_and_at_half_a_turn(angle):
    of_exp, of_round_trip, hessian = _derivatives(angle * AXIS)
    close(of_exp, slopes(SO3.exp, angle * AXIS))
    close(of_round_trip, np.eye(3), 1e-13)
    close(hessian, 0, 1e-11)


def test_the_logarithm_of_exactly_half_a_turn_has_finite_derivatives():
    q = np.r_[0.0, AXIS]
    close(SO3.log(q), np.pi * AXIS)
    assert np.isfinite(jax.jit(jax.hessian(SO3.log))(q)).all()


def test_the_closed_forms_agree_with_what_plus_and_minus_imply():
    class Derived(jkf.Manifold):
        size, dim = STATE.size, STATE.dim

        def plus(self, x, delta):
            return STATE.plus(x, delta)

        def minus(self, x, other):
            return STATE.minus(x, other)

    def jacobians(manifold, x, delta):
        basis = manifold.stored_jacobian(x)
        return (
            basis,
            manifold.error_jacobian(x, basis),
            manifold.reset_jacobian(x, delta),
            manifold.error_drift(x, delta),
        )

    delta = np.random.default_rng(0).normal(size=15)
    own, derived = (jax.jit(jacobians)(manifold, X0, delta) for manifold in (STATE, Derived()))
    for a, b in zip(own, derived, strict=True):
        close(a, b, 1e-13)
    close(own[2][6:9, 6:9], right_jacobian(delta[6:9]), 1e-13)


def test_a_circle_wraps():
    close(jkf.Circle().plus(np.array([3.0]), np.array([0.5])), 3.5 - 2 * np.pi)
    close(jkf.Circle().minus(np.array([-3.0]), np.array([3.0])), 2 * np.pi - 6)


def test_a_product_splits_and_joins_over_leading_axes():
    state = jkf.Product(speed=1, pose=jkf.Product(heading=jkf.Circle(), attitude=SO3()))
    assert (state.size, state.dim) == (6, 5)
    x = state.join(speed=np.arange(6.0).reshape(2, 3, 1), pose=[3.0, 1, 0, 0, 0])
    assert x.shape == (2, 3, 6)
    close(state.join(**state.split(x)._asdict()), x)
    delta = np.random.default_rng(0).normal(size=(2, 3, 5)) / 2
    close(state.minus(state.plus(x, delta), x), delta)
    close(state.split_errors(state.join_errors(speed=2.0, pose=3.0)).pose, [3.0] * 4)


def _model(manifold, initial):
    return jkf.NonlinearModel(f=lambda x, u, t: x, h=lambda x, u, t: x, Q=1, R=1, initial=initial, manifold=manifold)


def test_one_number_is_a_covariance_over_the_errors():
    close(_model(SO3(), jkf.Gaussian([1, 0, 0, 0], 0.3)).initial.cov, 0.3 * np.eye(3))


class Unguarded(jkf.Manifold):
    size, dim = 2, 2

    def plus(self, x, delta):
        return x + delta / jnp.linalg.norm(delta) * jnp.sin(jnp.linalg.norm(delta))

    def minus(self, x, other):
        return x - other


class Mismatched(Unguarded):
    def plus(self, x, delta):
        return x - delta


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: _model(SO3(), jkf.Gaussian([2, 0, 0, 0], 1)), "length of initial's mean is 2.0: a rotation is a unit"),
        (lambda: _model(STATE, jkf.Gaussian(np.zeros(16), 1)), "length of the attitude in initial's mean is 0.0"),
        (
            lambda: _model(SO3(), jkf.Gaussian([1, 0, 0, 0], np.eye(4))),
            r"must have shape \(3, 3\).*not over the stored",
        ),
        (lambda: _model(SO3(), jkf.Gaussian([0, 0, 0], 1)), r"initial's mean has shape \(3,\)"),
        (lambda: _model(None, jkf.Gaussian([1, 0, 0], [1, 1])), "Only on a manifold"),
        (lambda: _model(SO3, jkf.Gaussian([1, 0, 0, 0], 1)), r"Pass an instance: SO3\(\)"),
        (lambda: _model(Unguarded(), jkf.Gaussian([1, 0], 1)), "no finite derivative at the error zero"),
        (lambda: _model(Mismatched(), jkf.Gaussian([1, 0], 1)), "minus does not undo"),
        (lambda: jkf.RLS(jkf.Gaussian([1, 0, 0], [1, 1])), "Only on a manifold"),
        (lambda: SO3.rotate([1, 1, 0, 0], [1, 0, 0]), "length of q is 1.4142"),
        (lambda: SO3.exp([1, 0, 0, 0]), "a rotation vector"),
        (lambda: STATE.split(np.zeros(15)), "use split_errors"),
        (lambda: STATE.join(**STATE.split_errors(np.zeros(15))._asdict()), "attitude has shape.*use join_errors"),
        (lambda: STATE.join(position=np.zeros(3)), "the parts are position, velocity"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
