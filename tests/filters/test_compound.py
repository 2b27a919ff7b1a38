"""A user's filter calls the public methods of its members inside its own `advance`."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests.support import close, local_level, trees_close

Y = np.array([1.0, 2.0, np.nan, 1.0, 0.3, 0.8])
U = np.array([1.0, -1.0, 0.5, 2.0, 0.0, 1.0])
T = np.array([0.0, 0.4, 1.0, 1.1, 2.0, 2.5])
RAMP = np.linspace(0.5, 1.5, 6).reshape(6, 1, 1)
PRIOR = jkf.Gaussian(0.0, 1.0)


class Pair(NamedTuple):
    members: tuple


class Twice(jkf.Filter):
    """Runs its member once by half steps and once by whole ones, and reports the average."""

    member: jkf.Filter

    def init(self):
        return Pair((self.member.init(), self.member.init()))

    def advance(self, state, sample):
        halves, whole = state.members
        if self.member.model.continuous:
            halves = self.member.predict(halves, sample.u, sample.t)
        halves, first = self.member.update(halves, sample.y, sample.u, sample.t)
        if not self.member.model.continuous:
            halves = self.member.predict(halves, sample.u, sample.t)
        whole, second = self.member.step(whole, sample.y, sample.u, sample.t)
        return Pair((halves, whole)), jax.tree.map(lambda a, b: (a + b) / 2, first, second)


class Stacked(jkf.Filter):
    """Members of one kind, stacked along a first axis and stepped by `vmap`."""

    members: jkf.Filter

    def init(self):
        return Pair(jax.vmap(lambda member: member.init())(self.members))

    def advance(self, state, sample):
        def step(member, state):
            return member.step(state, sample.y, sample.u, sample.t)

        states, estimates = jax.vmap(step)(self.members, state.members)
        return Pair(states), estimates._replace(log_likelihood=estimates.log_likelihood.sum())


def continuous(q):
    return jkf.ContinuousLinearModel(A=-RAMP, B=1.0, C=RAMP, Q=q, R=0.5, initial=PRIOR)


def functions(q):
    return {"f": lambda x, u, t: q * jnp.sin(x) + u, "h": lambda x, u, t: x, "Q": q, "R": RAMP, "initial": PRIOR}


MEMBERS = {
    "constant": lambda q: jkf.KalmanFilter(local_level(q, B=1.0, initial="diffuse")),
    "varying": lambda q: jkf.KalmanFilter(local_level(q, RAMP, A=RAMP, B=1.0, S=0.1), gate=5.0),
    "continuous": lambda q: jkf.KalmanFilter(continuous(q)),
    "unscented": lambda q: jkf.UnscentedKalmanFilter(jkf.NonlinearModel(**functions(q))),
    "differential": lambda q: jkf.ExtendedKalmanFilter(jkf.ContinuousNonlinearModel(**functions(q))),
}
SLOW = ("constant", "unscented", "differential")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if name in SLOW else []) for name in MEMBERS]
)
@pytest.mark.slow
def test_members_work_under_scan_jit_vmap_and_grad(name):
    member = MEMBERS[name]
    t = T if member(0.5).model.continuous else None

    def transformed(build):
        def run(q):
            result = build(q).run(Y, U, t)
            return result.log_likelihood, result.mean

        return jax.jit(jax.vmap(jax.value_and_grad(run, has_aux=True)))(np.array([0.5, 0.8]))

    trees_close(transformed(lambda q: Twice(member(q))), transformed(member))


@pytest.mark.parametrize("name", ["varying", "continuous"])
def test_a_compound_filter_steps_and_resumes(name, tmp_path):
    member = MEMBERS[name](0.5)
    compound = Twice(member)
    t = T if member.model.continuous else np.arange(6.0)
    expected = member.run(Y, U, t).mean

    def step(state, row):
        return compound.step(state, *row)

    close(jax.lax.scan(step, compound.init(), (Y, U, t))[1].mean, expected)
    state, _ = compound.step(compound.init(), Y[0], U[0], t[0])
    jkf.save_state(state, tmp_path / "state.json")
    close(compound.run(Y[1:], U[1:], t[1:], jkf.load_state(tmp_path / "state.json")).mean, expected[1:])


def test_stacked_members_keep_their_own_time():
    members = eqx.filter_vmap(MEMBERS["continuous"])(jnp.array([0.5, 0.8]))
    result = Stacked(members).run(Y, U, T)
    close(result.mean[:, 1], jkf.filter(continuous(0.8), Y, U, T).mean)
    with pytest.raises(ValueError, match="already at t = 2"):
        Stacked(members).run(Y, U, T, result.state)


def test_members_are_checked_against_the_data():
    compound = Twice(MEMBERS["continuous"](0.5))
    with pytest.raises(ValueError, match="t is missing"):
        compound.run(Y, U)
    state = compound.run(Y[:2], U[:2], T[:2]).state
    with pytest.warns(jkf.NonFiniteWarning, match="non-finite at step 0"):  # Time goes back.
        compound.run(Y[:2], U[:2], T[:2], state)
    with pytest.warns(jkf.NonFiniteWarning, match="non-finite at step 4"):  # The matrices run out.
        compound.run(Y, U, T + 1, state)


def test_a_member_must_know_its_size():
    regressors = np.column_stack([U, T])
    with pytest.raises(ValueError, match=r"no size yet.*one entry for each coefficient"):
        Twice(jkf.KalmanFilter(jkf.RegressionModel(Q=0.1, R=1.0, initial="diffuse"))).run(Y, regressors)
    member = jkf.KalmanFilter(jkf.RegressionModel(Q=[0.1, 0.1], R=1.0, initial="diffuse"))
    close(Twice(member).run(Y, regressors).mean, member.run(Y, regressors).mean)
