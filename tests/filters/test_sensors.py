import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2, multivariate_normal

import jkf
from tests.support import NAN, close, slopes, trees_close

A = np.array([[0.0, 1.0], [-1.0, -0.3]])
FIX_NOISE = np.array([[0.2, 0.05], [0.05, 0.1]])
PRIOR = jkf.Gaussian([1.0, 0.0], [0.5, 0.8])
RNG = np.random.default_rng(0)
INPUT = (np.arange(12) / 4, RNG.normal(size=12))
FIXES = (np.array([0.0, 0.6, 1.5, 1.5, 2.6]), RNG.normal(size=(5, 2)))
SPEEDS = (np.array([0.25, 0.6, 1.0, 2.0]), RNG.normal(size=4), np.array([0.1, 0.2, 0.0, 0.4]))
FIXES[1][1, 0] = NAN


def fix(x, u, t):
    return jnp.array([x[0], jnp.sin(x[0]) + x[1]])


def speed(x, u, t):
    return x[1] + u[0]


def pendulum(**outputs):
    def rate(x, u, t):
        return A @ x + jnp.array([0, u[0]])

    return jkf.ContinuousNonlinearModel(f=rate, Q=[0.01, 0.1], initial=PRIOR, solver=jkf.Midpoint(), **outputs)


def with_sensors(fix_options=None, **speed_options):
    sensors = {"wheel": jkf.Sensor(speed, 0.3, **speed_options), "fix": jkf.Sensor(fix, FIX_NOISE, **fix_options or {})}
    return pendulum(sensors=sensors)


def as_one_table(record):
    """The model that has all outputs in one measurement, for a record whose columns are the fix and the speed."""
    R = np.zeros((len(record), 3, 3))
    R[:, :2, :2] = FIX_NOISE
    R[:, 2, 2] = 0.3 + record.variances[:, 2]
    return pendulum(h=lambda x, u, t: jnp.append(fix(x, u, t), speed(x, u, t)), R=R)


RECORD = jkf.merge(u=INPUT, fix=FIXES, wheel=SPEEDS)
TABLE = RECORD.y, RECORD.u, RECORD.t
MODEL_ORDER = [2, 0, 1]


def test_sensors_give_what_one_padded_table_gives():
    expected = jkf.filter(as_one_table(RECORD), *TABLE)
    found = jkf.filter(with_sensors(), RECORD)
    for name in ("mean", "cov", "log_likelihood"):
        close(getattr(found, name), getattr(expected, name), 1e-12)
    close(found.gain, expected.gain[..., MODEL_ORDER], 1e-12)
    close(jkf.nis(found).squares, jkf.nis(expected).squares, 1e-12)

    rows = ~np.isnan(RECORD.y[:, 1])
    fixes = found.sensors["fix"]
    close(fixes.t, FIXES[0])
    close(fixes.innovation, expected.innovation[rows, :2], 1e-12)
    close(fixes.innovation_cov, expected.innovation_cov[rows, :2, :2], 1e-12)
    assert fixes.gated.tolist() == [False] * 5
    wheel = found.sensors["wheel"]
    close(jkf.nis(wheel).squares, wheel.innovation[:, 0] ** 2 / wheel.innovation_cov[:, 0, 0])


def test_the_smoother_and_the_predictions_cover_sensors_without_a_reading():
    expected = jkf.smooth(as_one_table(RECORD), *TABLE, full=True)
    found = jkf.smooth(with_sensors(), RECORD, full=True)
    trees_close((found.mean, found.cov, found.lag_cov), (expected.mean, expected.cov, expected.lag_cov), 1e-11)
    close(found.output_mean, expected.output_mean[:, MODEL_ORDER], 1e-11)
    close(jkf.predict(with_sensors(), RECORD).mean, jkf.predict(as_one_table(RECORD), *TABLE).mean[:, MODEL_ORDER])


def test_a_sensor_without_a_reading_is_not_evaluated():
    times = []

    def watched(x, u, t):
        jax.debug.callback(lambda t: times.append(float(t)), t)
        return fix(x, u, t)

    model = pendulum(sensors={"fix": jkf.Sensor(watched, 1.0), "wheel": jkf.Sensor(speed, 0.3)})
    jax.block_until_ready(jkf.filter(model, RECORD))
    jax.effects_barrier()
    close(times, FIXES[0])


@pytest.mark.parametrize("beyond", [False, True])
def test_a_gate_drops_a_whole_reading_beyond_its_level(beyond):
    model = pendulum(sensors={"fix": jkf.Sensor(lambda x, u, t: x, FIX_NOISE, gate=0.99)})
    V = PRIOR.cov + FIX_NOISE
    edge = np.linalg.cholesky(V) @ np.array([0.6, 0.8]) * chi2.ppf(0.99, 2) ** 0.5
    z = edge * (1.001 if beyond else 0.999)
    result = jkf.filter(model, jkf.merge(u=([0.0], [0.0]), fix=([0.0], [PRIOR.mean + z])))
    assert result.sensors["fix"].gated.tolist() == [beyond]
    close(result.mean[0], PRIOR.mean + (0 if beyond else PRIOR.cov @ np.linalg.solve(V, z)))
    close(result.log_likelihood, multivariate_normal(cov=V).logpdf(edge if beyond else z))


def test_a_locked_gate_names_its_sensor():
    model = pendulum(sensors={"fix": jkf.Sensor(lambda x, u, t: x, FIX_NOISE, gate=0.99)})
    with pytest.warns(UserWarning, match="12 samples in a row of the sensor 'fix'"):
        jkf.filter(model, jkf.merge(u=INPUT, fix=(INPUT[0], np.full((12, 2), 50.0))))


def test_each_sensor_has_its_own_residual_and_tails():
    wrapped = (SPEEDS[0], SPEEDS[1] + 2 * np.pi * np.arange(4), SPEEDS[2])
    model = with_sensors({"dof": 1e9}, residual=lambda y, predicted: jkf.AngleResidual()(y, predicted), dof=3.0)
    found = jkf.smooth(model, jkf.merge(u=INPUT, fix=(FIXES[0] + 0.05, FIXES[1]), wheel=wrapped))
    record = jkf.merge(u=INPUT, fix=(FIXES[0] + 0.05, FIXES[1]), wheel=SPEEDS)
    filter = jkf.ExtendedKalmanFilter(as_one_table(record), dof=[1e9, 1e9, 3.0])
    expected = jkf.smooth(filter, record.y, record.u, record.t)
    trees_close((found.mean, found.cov), (expected.mean, expected.cov), 1e-7)


def test_the_unscented_filter_is_exact_for_linear_sensors():
    sensors = {"fix": jkf.Sensor(lambda x, u, t: x, FIX_NOISE), "wheel": jkf.Sensor(speed, 0.3, residual=jnp.subtract)}
    model = pendulum(sensors=sensors)
    close(jkf.filter(jkf.UnscentedKalmanFilter(model), RECORD).mean, jkf.filter(model, RECORD).mean, 1e-12)


@pytest.mark.ci
def test_derivatives_and_batches_pass_through_sensors():
    def log_likelihood(p, record):
        sensors = {"wheel": jkf.Sensor(speed, p[0], delay=p[1]), "fix": jkf.Sensor(fix, p[2], gate=0.9)}
        return jkf.log_likelihood(pendulum(sensors=sensors), record)

    point = np.array([0.3, 0.05, 0.2])
    both = jax.jit(jax.value_and_grad(log_likelihood))
    close(both(point, RECORD)[1], slopes(lambda p: both(p, RECORD)[0], point), 1e-7)
    close(jax.jit(jax.hessian(log_likelihood))(point, RECORD), slopes(lambda p: both(p, RECORD)[1], point), 1e-6)
    other = RECORD.map_rows(lambda part: jnp.roll(part, 1, 0) if part is RECORD.y else part)
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), RECORD, other)
    close(jax.jit(jax.vmap(log_likelihood, (None, 0)))(point, batch), [both(point, one)[0] for one in (RECORD, other)])


def test_a_delay_carries_the_state_back_along_its_rate():
    model = jkf.ContinuousNonlinearModel(
        f=lambda x, u, t: jnp.array([x[1], 0.0]),
        Q=0,
        initial=jkf.Gaussian([1.0, 3.0], 1.0),
        sensors={"fix": jkf.Sensor(lambda x, u, t: jnp.array([x[0], t]), 1.0, delay=0.25)},
        solver=jkf.Midpoint(),
    )
    close(jkf.forecast(model, None, 2, t=[0.0, 2.0]).output_mean, [[1 - 0.75, -0.25], [1 + 3 * 1.75, 1.75]])


def test_a_record_may_lack_a_sensor_and_bring_its_own_prior():
    prior = jkf.Gaussian([2.0, -1.0], 0.1)
    found = jkf.filter(with_sensors(), jkf.merge(u=INPUT, fix=FIXES, initial=prior))
    record = jkf.merge(u=INPUT, fix=FIXES)
    alone = jkf.ExtendedKalmanFilter(pendulum(h=fix, R=FIX_NOISE))
    close(found.mean, alone.run(record.y, record.u, record.t, alone.init(prior)).mean, 1e-12)
    assert len(found.sensors["wheel"].t) == 0


def test_a_discrete_model_warns_of_readings_between_its_steps():
    model = jkf.NonlinearModel(f=lambda x, u, t: x, Q=1, initial=PRIOR, sensors={"fix": jkf.Sensor(fix, 1.0)})
    with pytest.warns(UserWarning, match=r"3 row\(s\) of the merged record lie between the times of u"):
        jkf.filter(model, jkf.merge(u=INPUT, fix=FIXES))


LINEAR = jkf.ContinuousLinearModel(A=A, B=[0, 1], C=np.ones((3, 2)), Q=1, R=1, initial=PRIOR)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jkf.filter(with_sensors(), jkf.merge(u=INPUT, gps=FIXES)), "'gps', but the model's sensors are"),
        (lambda: jkf.filter(with_sensors(), jkf.merge(u=INPUT, wheel=FIXES)), r"'wheel' has 2 value\(s\), but"),
        (lambda: jkf.filter(pendulum(sensors={"fix": jkf.Sensor(fix, [1, 1, 1])}), RECORD), "h of 'fix' returns"),
        (lambda: jkf.filter(LINEAR, RECORD), "readings have variances, which only"),
        (lambda: jkf.Sensor(fix, 1.0, gate=3), "probability that a good reading passes"),
        (lambda: pendulum(h=fix, sensors={"fix": jkf.Sensor(fix, 1.0)}), "beside h, R or residual"),
        (lambda: pendulum(h=fix), "R is missing"),
        (lambda: pendulum(sensors={"u": jkf.Sensor(fix, 1.0)}), "stands for the input"),
        (lambda: pendulum(sensors={"fix": fix}), r"must be a jkf.Sensor\(h, R\)"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


def test_a_score_uses_a_sensors_residual_and_a_prediction_names_its_columns():
    sensors = {"compass": jkf.Sensor(lambda x, u, t: x, 0.1, residual=jkf.AngleResidual())}
    model = jkf.NonlinearModel(f=lambda x, u, t: x, Q=0.0, sensors=sensors, initial=jkf.Gaussian(3.0, 0.0))
    record = jkf.merge(compass=(np.arange(5.0), np.full(5, 3.1 - 2 * np.pi)))
    close(jkf.score(model, record, start=1).prediction.rmse, 0.1)
    assert "compass" in jkf.predict(model, record).to_frame()
