import dataclasses
import datetime
import enum
import json
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jkf
from jkf.io.atomic import replacing
from jkf.runtime.jit.modules import replaced
from tests.support import close, local_level, oscillator, trees_close, uneven_record

FORMATS = Path(__file__).parent / "formats"
Y, U, T = uneven_record(20)


def driven(theta):
    return local_level(A=theta[0], B=1.0)


ESTIMATORS = {
    "kalman": lambda: jkf.KalmanFilter(oscillator(initial="diffuse"), square_root=True),
    "bucy": lambda: jkf.KalmanBucyFilter(oscillator()),
    "iswqo": lambda: jkf.ISWQO(driven([0.5]), 4),
    "iakf": lambda: jkf.IAKF(driven([0.5]), 4),
    "rels": lambda: jkf.RELS(1, 1, 1),
    "mekf": lambda: jkf.MEKF(driven, jkf.Gaussian(0.1, 0.5)),
}


def level(p):
    return jkf.structural_model(level=p["q"][0], noise=p["r"])


@pytest.mark.filterwarnings("ignore:t is uneven")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_state_resumes_identically_and_so_does_its_sample_of_version_1(name, tmp_path):
    estimator, head, tail = ESTIMATORS[name](), (Y[:10], U[:10], T[:10]), (Y[10:], U[10:], T[10:])
    state = estimator.run(*head).state
    jkf.save_state(state, tmp_path / "state.json")
    expected = estimator.run(*tail, state=state)
    trees_close(estimator.run(*tail, state=jkf.load_state(tmp_path / "state.json")), expected, 0)
    old = jkf.load_state(FORMATS / f"state_1_{name}.json")
    resumed = estimator.run(*tail, state=old)
    if name == "iswqo":  # The sample holds a Q above today's ceiling, which the filter takes some steps to forget.
        close(resumed.predicted_mean[0], old.inner.mean, 0)
        resumed, expected = resumed.mean[-1], expected.mean[-1]
    trees_close(resumed, expected, 1e-5)


def test_a_state_of_another_filter_or_precision_is_refused():
    state = jkf.load_state(FORMATS / "state_1_iakf.json")
    for other in (jkf.IAKF(driven([0.5]), 5), jkf.KalmanFilter(driven([0.5]))):
        with pytest.raises(ValueError, match="another kind of filter"):
            other.step(state, 1.0, 1.0)
    with jax.enable_x64(False), pytest.raises(ValueError, match="saved in float64"):
        jkf.load_state(FORMATS / "state_1_iakf.json")


def check_kept(fit, name, tmp_path):
    """Saved again, an old file has all that it had."""
    jkf.save_fit(fit, tmp_path / "fit.json")
    old, new = (json.loads(path.read_text()) for path in (FORMATS / name, tmp_path / "fit.json"))
    old["uncertainty"]["fields"] |= {"flat": None, "sizes": None}
    assert {key: new[key] for key in old} == old | {"version": 6}


def test_the_sample_fit_of_version_1_opens_whole_and_saves_alike(tmp_path):
    fit = jkf.load_fit(FORMATS / "fit_1.json", level)
    np.testing.assert_allclose([fit.params["q"][0], fit.params["r"], fit.stderr["r"]], [1469.2, 15098.5, 3146], 1e-3)
    close(jkf.log_likelihood(fit.model, jkf.load_nile()), fit.log_likelihood)
    assert "log-likelihood -633.4646" in repr(fit)
    check_kept(fit, "fit_1.json", tmp_path)
    with pytest.raises(ValueError, match="saved without its constraints"):
        jkf.fit(level, fit, jkf.load_nile())


def test_the_sample_fit_of_version_2_opens_whole_and_saves_alike(tmp_path):
    fit = jkf.load_fit(FORMATS / "fit_2.json", level)
    check_kept(fit, "fit_2.json", tmp_path)
    close(jkf.fit(level, fit, jkf.load_nile()).estimates, fit.estimates, 1e-6)
    close(fit.derive(lambda p: 2 * p["r"]).stderr, 2 * fit.stderr["r"])


@pytest.mark.parametrize("name", ["state_space", "polynomial", "process", "structural", "learned"])
def test_the_sample_fits_of_version_3_open_without_a_build_and_save_alike(name, tmp_path):
    fit, rig = (
        jkf.load_fit(FORMATS / f"fit_3_{name}.json"),
        jkf.read_table(FORMATS.parents[2] / "notebooks/rig.csv")[:120],
    )
    close(jkf.log_likelihood(fit.model, rig.position, rig.voltage, rig.time), fit.log_likelihood, 1e-7)
    jkf.save_fit(fit, tmp_path / "fit.json")
    old, new = (json.loads(path.read_text()) for path in (FORMATS / f"fit_3_{name}.json", tmp_path / "fit.json"))
    if name == "process":
        assert new["structure"]["fields"].pop("lead") is None
    if name == "state_space":
        assert new["structure"]["fields"].pop("delays") == {"tuple": []}
    assert new == old | {"version": 6, "notes": {"tuple": []}, "path": None, "history": None}
    if name == "process":
        state, rest = jkf.load_state(FORMATS / "state_3_process.json"), (rig.position, rig.voltage, rig.time)
        resumed = jkf.KalmanFilter(fit.model).run(*(column[60:] for column in rest), state)
        close(resumed.mean, jkf.filter(fit.model, *rest).mean[60:])


@pytest.mark.parametrize("name", ["state_space", "process"])
def test_the_sample_fits_of_version_4_open_without_a_build_and_save_alike(name, tmp_path):
    sample = FORMATS / f"fit_4_{name}.json"
    fit = jkf.load_fit(sample)
    old = json.loads(sample.read_text())
    assert fit.path == old["path"]
    if name == "state_space":
        record = jkf.read_table(FORMATS / "step_test.csv")
        assert "The record begins just before a step" in " ".join(repr(fit).split())
    else:
        record = jkf.read_table(FORMATS.parents[2] / "notebooks/rig.csv")[:120]
        assert old["structure"]["fields"]["lead"] is not None
    close(jkf.log_likelihood(fit.model, record.position, record.voltage, record.time), fit.log_likelihood, 1e-7)
    jkf.save_fit(fit, tmp_path / "fit.json")
    new = json.loads((tmp_path / "fit.json").read_text())
    if name == "state_space":
        assert new["structure"]["fields"].pop("delays") == {"tuple": []}
    assert new == old | {"version": 6, "history": None}


@pytest.mark.parametrize("name", ["transfer_function", "blocks", "response"])
def test_the_sample_fits_of_version_5_open_without_a_build_and_save_alike(name, tmp_path):
    sample = FORMATS / f"fit_5_{name}.json"
    fit = jkf.load_fit(sample)
    jkf.save_fit(fit, tmp_path / "fit.json")
    expected = json.loads(sample.read_text()) | {"version": 6, "history": None}
    assert json.loads((tmp_path / "fit.json").read_text()) == expected
    assert fit.model.inputs == 1


@pytest.mark.slow
def test_the_sample_state_of_version_5_resumes_a_transfer_function_with_a_drift():
    fit = jkf.load_fit(FORMATS / "fit_5_transfer_function.json")
    rig = jkf.read_table(FORMATS.parents[2] / "notebooks/rig.csv")[:200]
    whole = jkf.filter(fit, rig.position, rig.voltage, rig.time)
    close(whole.log_likelihood, fit.log_likelihood, 1e-7)
    state = jkf.load_state(FORMATS / "state_5_transfer_function.json")
    close(
        jkf.KalmanFilter(fit).run(rig.position[100:], rig.voltage[100:], rig.time[100:], state).mean, whole.mean[100:]
    )


def test_the_sample_fit_of_version_6_opens_with_its_history_and_saves_alike(tmp_path):
    sample = FORMATS / "fit_6_history.json"
    fit = jkf.load_fit(sample)
    assert list(fit.history) == ["cost", "validation_cost"]
    assert "without a test of convergence" in repr(fit)
    jkf.save_fit(fit, tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text()) == json.loads(sample.read_text())


def test_the_path_of_a_fit_is_saved_and_is_none_in_older_files(tmp_path):
    fit = jkf.load_fit(FORMATS / "fit_2.json")
    assert fit.path is None
    jkf.save_fit(replaced(fit, path="plain"), tmp_path / "fit.json")
    assert jkf.load_fit(tmp_path / "fit.json").path == "plain"


def test_a_loaded_fit_gives_build_the_arrays_of_jax():
    fit = jkf.load_fit(FORMATS / "fit_1.json", lambda p: local_level(p["r"].at[()].multiply(2)))
    close(fit.model.Q, 2 * fit.params["r"])


@pytest.mark.parametrize("version", [1, 2])
def test_a_state_that_was_saved_while_diffuse_resumes(version):
    kf = jkf.KalmanFilter(jkf.structural_model(noise=1.0, level=0.1, slope=0.0, seasonal=0.0, period=30.5, harmonics=2))
    state = jkf.load_state(FORMATS / f"state_{version}_diffuse.json")
    assert np.isinf(state.cov).any()
    whole, resumed = kf.run(Y), kf.run(Y[2:], state=state)
    trees_close((resumed.mean[-1], resumed.cov[-1]), (whole.mean[-1], whole.cov[-1]))
    close(resumed.log_likelihood, whole.estimates.log_likelihood[2:].sum())
    close(jax.lax.scan(kf.step, state, Y[2:])[0].mean, whole.state.mean)


class OffsetForm(NamedTuple):
    """It describes its fit, as the forms of jkf's structures do."""

    variance: Any

    def __call__(self, params):
        return local_level(r=self.variance, d=params["offset"])

    def described(self, fit):
        return "An offset", None

    def is_overparametrised(self):
        return False


class Offset(jkf.Structure):
    def __init__(self, build):
        self.build = build

    def initial_guess(self, records):
        return self.build, {"offset": 0.1}


@pytest.mark.parametrize("build", [OffsetForm(2.0), lambda params: local_level(r=2.0, d=params["offset"])])
def test_a_fit_of_a_structure_of_ones_own_needs_its_build_again(build, tmp_path):
    fit = jkf.identify(Offset(build), Y)
    jkf.save_fit(fit, tmp_path / "fit.json")
    bare = jkf.load_fit(tmp_path / "fit.json")
    assert "offset" in repr(bare)
    with pytest.raises(ValueError, match="Pass build to load_fit"):
        _ = bare.model
    loaded = jkf.load_fit(tmp_path / "fit.json", build)
    trees_close(loaded.model, fit.model, 0)
    assert repr(loaded) == repr(fit)


def test_a_module_comes_back_into_a_template(tmp_path):
    def build(layer):
        return local_level(d=layer.bias)

    layer = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    fit = jkf.fit(build, layer, Y)
    jkf.save_fit(fit, tmp_path / "fit.json")
    assert jkf.load_fit(tmp_path / "fit.json").params.keys() == {"weight", "bias"}
    loaded = jkf.load_fit(tmp_path / "fit.json", build, like=layer)
    trees_close((loaded.model, loaded.stderr), (fit.model, fit.stderr), 0)
    assert repr(loaded) == repr(fit)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 7}, "version 7"),
        ({"format": "other"}, "format"),
        ({"cost": {"kind": "os.system", "fields": {}}}, "damaged"),
    ],
)
def test_foreign_and_damaged_files(tmp_path, change, message):
    (tmp_path / "fit.json").write_text(json.dumps(json.loads((FORMATS / "fit_1.json").read_text()) | change))
    with pytest.raises(ValueError, match=message):
        jkf.load_fit(tmp_path / "fit.json")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "old").write_text("kept")
    with pytest.raises(TypeError), replacing(tmp_path / "old") as file:
        file.writelines([b"half", None])
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old", "kept")]


class Drawing(NamedTuple):
    mean: Any
    extra: Any


class Drawn(NamedTuple):
    mean: Any
    log_likelihood: Any


class Dithering(jkf.Filter):
    def init(self):
        return Drawing(jnp.zeros(1), jax.random.key(0))

    def advance(self, state, sample):
        key, draw = jax.random.split(state.extra)
        mean = state.mean + jax.random.normal(draw, (1,))
        return Drawing(mean, key), Drawn(mean, jnp.zeros(()))


def test_a_state_with_a_random_key_resumes_and_so_does_its_sample_of_version_4(tmp_path):
    begun = Dithering().run(Y[:10]).state
    jkf.save_state(begun, tmp_path / "state.json")
    resumed = Dithering().run(Y[10:], state=jkf.load_state(tmp_path / "state.json"))
    close(resumed.mean, Dithering().run(Y).mean[10:], 0)

    # Another JAX rounds a normal draw differently, so the sample's mean is compared with the number in its file.
    sample = jkf.load_state(FORMATS / "state_4_key.json")
    assert repr(sample.mean.item()) in (FORMATS / "state_4_key.json").read_text()
    expected = Dithering().run(Y[10:], state=begun._replace(mean=sample.mean))
    close(Dithering().run(Y[10:], state=sample).mean, expected.mean, 0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jax.random.split(jax.random.key(1, impl="rbg"), (2, 3)),
        lambda: jax.random.PRNGKey(1),
        lambda: jnp.array([1 + 2j, np.inf]),
        lambda: jnp.array([0.1, -np.inf], jnp.bfloat16),
        lambda: jnp.array([0.1], jnp.float16),
        lambda: jnp.array([0.1], jnp.float32),
        lambda: jnp.array([2**64 - 1], jnp.uint64),
        lambda: {("tank", 1): jnp.ones(2), ("tank", 2.5): jnp.zeros(2)},
    ],
)
def test_a_state_of_ones_own_comes_back_as_it_was(make, tmp_path):
    state = Drawing(jnp.zeros(1), make())
    jkf.save_state(state, tmp_path / "state.json")
    loaded = jkf.load_state(tmp_path / "state.json").extra
    assert jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype and (a == b).all(), loaded, state.extra))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("mean", [np.full(2, 0.1), np.float64(0.1), 0.1, np.full(2, 0.1, np.float32)])
def test_a_state_loads_in_the_process_that_saved_it(mean, x64, tmp_path):
    with jax.enable_x64(x64):
        jkf.save_state(Drawing(mean, None), tmp_path / "state.json")
        loaded = jkf.load_state(tmp_path / "state.json").mean
        assert loaded.dtype == jnp.asarray(mean).dtype
        assert (loaded == jnp.asarray(mean)).all()


def test_numpys_floats_do_not_hide_that_a_state_ran_in_float32(tmp_path):
    with jax.enable_x64(False):
        jkf.save_state(Drawing(jnp.zeros(1), np.zeros(2)), tmp_path / "state.json")
    with pytest.raises(ValueError, match="saved in float32 and this process uses float64"):
        jkf.load_state(tmp_path / "state.json")


class Summing(jkf.Filter):
    model: jkf.Model

    def init(self):
        return Drawing(jnp.zeros(2), None)

    def advance(self, state, sample):
        mean = state.mean + sample.y
        return Drawing(mean, None), Drawn(mean, jnp.zeros(()))


def test_a_state_without_k_keeps_the_names_of_its_columns(tmp_path):
    varying = jkf.LinearModel(A=np.ones((4, 1, 1)), C=[[1.0], [1.0]], Q=1.0, R=1.0, initial=jkf.Gaussian(0.0, 1.0))
    y = pd.DataFrame({"left": [1.0, 1.0], "right": [10.0, 10.0]})
    jkf.save_state(Summing(varying).run(y).state, tmp_path / "state.json")
    resumed = Summing(varying).run(y[["right", "left"]], state=jkf.load_state(tmp_path / "state.json"))
    close(resumed.mean[-1], [4, 40])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Box:
    value: Any


@pytest.mark.parametrize("extra", [Box(1.0), "text", {datetime.date(2024, 1, 1): 1.0}])
def test_a_state_that_would_not_come_back_is_refused(extra, tmp_path):
    with pytest.raises(TypeError, match=r"state\.extra is a"):
        jkf.save_state(Drawing(jnp.zeros(1), extra), tmp_path / "state.json")


def two_sensors(p):
    return jkf.LinearModel(A=0.5, B=[[1.0, -2.0]], C=[[1.0], [3.0]], Q=p["q"], R=1.0, initial="stationary")


@pytest.mark.parametrize(
    "names",
    [
        [0.5, 1.5],
        [("tank", 1), ("tank", 2.5)],
        [np.nan, 1.0],
        [True, False],
        pd.to_datetime(["2024-01-01", "2024-01-02"]),
        pd.interval_range(0, 2),
        list(enum.Enum("Sensor", "LEFT RIGHT")),
    ],
)
def test_names_of_any_type_are_matched_after_loading(names, tmp_path):
    y, u = (pd.DataFrame(part, columns=pd.Index(names)) for part in np.random.default_rng(0).normal(size=(2, 20, 2)))
    swapped = y.iloc[:, ::-1], u.iloc[:, ::-1]
    fit = jkf.fit(two_sensors, {"q": jkf.Positive(1.0)}, y, u)
    jkf.save_fit(fit, tmp_path / "fit.json")
    model = jkf.load_fit(tmp_path / "fit.json", two_sensors).model
    close(jkf.log_likelihood(model, *swapped), jkf.log_likelihood(model, y.to_numpy(), u.to_numpy()))

    kf = jkf.KalmanFilter(two_sensors(fit.params))
    jkf.save_state(kf.run(y, u).state, tmp_path / "state.json")
    state = jkf.load_state(tmp_path / "state.json")
    close(kf.run(*swapped, state=state).mean, kf.run(y.to_numpy(), u.to_numpy(), state=state).mean)
