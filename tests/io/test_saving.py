import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jkf
from jkf.io.atomic import replacing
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


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_state_resumes_identically_and_so_does_its_sample_of_version_1(name, tmp_path):
    estimator, head, tail = ESTIMATORS[name](), (Y[:10], U[:10], T[:10]), (Y[10:], U[10:], T[10:])
    state = estimator.run(*head).state
    jkf.save_state(state, tmp_path / "state.json")
    expected = estimator.run(*tail, state=state)
    trees_close(estimator.run(*tail, state=jkf.load_state(tmp_path / "state.json")), expected, 0)
    trees_close(estimator.run(*tail, state=jkf.load_state(FORMATS / f"state_1_{name}.json")), expected, 1e-5)


def test_a_state_of_another_filter_or_precision_is_refused():
    state = jkf.load_state(FORMATS / "state_1_iakf.json")
    for other in (jkf.IAKF(driven([0.5]), 5), jkf.KalmanFilter(driven([0.5]))):
        with pytest.raises(ValueError, match="another kind of filter"):
            other.step(state, 1.0, 1.0)
    with jax.enable_x64(False), pytest.raises(ValueError, match="saved in float64"):
        jkf.load_state(FORMATS / "state_1_iakf.json")


def test_the_sample_fit_of_version_1_opens_whole_and_saves_alike(tmp_path):
    fit = jkf.load_fit(FORMATS / "fit_1.json", level)
    np.testing.assert_allclose([fit.params["q"][0], fit.params["r"], fit.stderr["r"]], [1469.2, 15098.5, 3146], 1e-3)
    close(jkf.log_likelihood(fit.model, jkf.load_nile()), fit.log_likelihood)
    assert "log-likelihood -633.4646" in repr(fit)
    jkf.save_fit(fit, tmp_path / "fit.json")
    assert (tmp_path / "fit.json").read_text() == (FORMATS / "fit_1.json").read_text()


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
        ({"version": 2}, "version 2"),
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
