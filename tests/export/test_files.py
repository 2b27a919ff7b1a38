"""The three files, as a C programmer meets them."""

import re
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jkf
from experiments import navigation
from experiments.benchmarks.exported import CORTEX_M4
from jkf.export import files
from tests.exporting import SANITIZERS, WARNINGS, build_replay, needs, replay, run, succeeds
from tests.support import local_level, oscillator, swinging, uneven_record

pytestmark = needs("cc")
Y, U, T = uneven_record(30)


def read_all(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_replay_passes_under_the_sanitizers(dtype, tmp_path):
    paths = jkf.export_c(jkf.ExtendedKalmanFilter(swinging(), gate=4), tmp_path / "new/step", Y, U, T, dtype=dtype)
    assert [path.name for path in paths] == ["step.h", "step.c", "step_test.c"]
    assert "passed" in succeeds(build_replay(tmp_path / "new", "step", *SANITIZERS), cwd=tmp_path)
    assert re.findall("#include (.*)", paths[0].read_text() + paths[1].read_text()) == ['"step.h"', "<math.h>"]


@pytest.mark.parametrize(("dtype", "r"), [("float64", 1 + 1e-7), ("float32", 1.02)])
def test_the_replay_fails_for_a_slightly_different_filter(dtype, r, tmp_path):
    test = jkf.export_c(local_level(), tmp_path / "level", Y, dtype=dtype)[2].read_text()
    jkf.export_c(local_level(r=r), tmp_path / "level", Y, dtype=dtype)[2].write_text(test)
    done = run(build_replay(tmp_path, "level"), cwd=tmp_path)
    assert done.returncode == 1
    assert "but JAX has" in done.stdout


def test_the_replay_sees_an_error_in_a_small_state_beside_a_large_one(tmp_path):
    def export(bias):
        initial = jkf.Gaussian([1000, bias], [1, 0])
        model = jkf.LinearModel(A=np.eye(2), C=[1, 0], Q=[1, 0], R=1.0, initial=initial)
        return jkf.export_c(model, tmp_path / "max", 1000 + Y, dtype="float32")[2]

    test = export(0.02).read_text()
    export(0.03).write_text(test)
    assert "mean[1]" in run(build_replay(tmp_path, "max"), cwd=tmp_path).stdout


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_covariance_that_decays_until_it_underflows(dtype, square_root, tmp_path):
    noises = {"G": [[1.0], [0.3]], "Q": 1.0, "R": 1.0, "S": 1.0}  # an innovations form
    model = jkf.LinearModel(A=[[0.8, 1], [0.1, 0]], C=[1, 0], initial="diffuse", **noises)
    kalman = jkf.KalmanFilter(model, square_root)
    y = np.random.default_rng(0).normal(size=800)
    jkf.export_c(kalman, tmp_path / "decay", y, dtype=dtype)
    assert "passed" in succeeds(build_replay(tmp_path, "decay"), cwd=tmp_path)
    assert not replay(jkf.compile_c(kalman, y, dtype=dtype), y)[-1].cov.any()


REFUSALS = """
#include <assert.h>
#include <math.h>
#include <string.h>
#include "root.h"

int main(void) {
    static root_state state, before;
    static root_estimate estimate, last;
    const root_real one = 1, negative = -1, infinite = (root_real)INFINITY, gap = (root_real)NAN;
    root_init(&state);
    assert(root_step(&state, &one, &one, 5, &estimate) == ROOT_OK);
    memcpy(&before, &state, sizeof state);
    memcpy(&last, &estimate, sizeof estimate);
    assert(root_step(&state, &one, &one, 4, &estimate) == ROOT_BAD_TIME);
    assert(root_step(&state, &one, &one, (double)NAN, &estimate) == ROOT_BAD_TIME);
    assert(root_step(&state, &infinite, &one, 6, &estimate) == ROOT_BAD_READING);
    assert(root_step(&state, NULL, &one, 6, &estimate) == ROOT_BAD_READING);
    assert(root_step(&state, &one, &gap, 6, &estimate) == ROOT_BAD_INPUT);
    assert(root_step(&state, &one, NULL, 6, &estimate) == ROOT_BAD_INPUT);
    assert(root_step(&state, &one, &negative, 6, &estimate) == ROOT_BREAKDOWN);
    assert(!memcmp(&before, &state, sizeof state) && !memcmp(&last, &estimate, sizeof estimate));
    state.cov[0] = -1;
    assert(root_step(&state, &gap, &one, 6, &estimate) == ROOT_BREAKDOWN);
    assert(root_step(&before, &gap, &one, 6, NULL) == ROOT_OK);
    return 0;
}
"""


@pytest.mark.parametrize("compiler", ["cc", pytest.param("c++", marks=needs("c++"))])
def test_a_refused_step_changes_nothing_in_c_and_in_cpp(compiler, tmp_path):
    jkf.export_c(swinging(h=lambda x, u, t: x[0] + jnp.sqrt(u[0])), tmp_path / "root", Y, np.abs(U), T)
    main = tmp_path / ("main.c" if compiler == "cc" else "main.cpp")
    main.write_text(REFUSALS)
    succeeds("cc", *WARNINGS, "-c", "root.c", cwd=tmp_path)
    succeeds(compiler, *WARNINGS[1:], main, "root.o", "-lm", "-o", "main", cwd=tmp_path)
    assert run(tmp_path / "main", cwd=tmp_path).returncode == 0


def test_labels_stay_text(tmp_path):
    hostile = ["*/ int main; /*", "ends in \\", "a\n#error b", "??/", "µ°C \u202e"]
    u = pd.DataFrame(np.ones((30, 5)), columns=hostile)
    header, *_ = jkf.export_c(local_level(B=np.ones((1, 5))), tmp_path / "named", pd.Series(Y, name="flow"), u)
    assert re.search(r"y\[0\] +flow\n", header.read_text())
    assert "int main" in header.read_text()
    assert "passed" in succeeds(build_replay(tmp_path, "named"), cwd=tmp_path)


@pytest.mark.ci
def test_another_process_writes_the_same_bytes(tmp_path):
    jkf.export_c(oscillator(), tmp_path / "earlier", Y, U, T)
    jkf.export_c(swinging(), tmp_path / "here/same", Y, U, T)
    code = (
        "import jax, jkf; jax.config.update('jax_enable_x64', True); from tests.support import *; "
        f"jkf.export_c(swinging(), {str(tmp_path / 'there/same')!r}, *uneven_record(30))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert read_all(tmp_path / "here") == read_all(tmp_path / "there")


def test_a_steady_state_filter_is_a_few_lines(tmp_path):
    model = jkf.LinearModel(A=[[1, 0.1], [0, 1]], C=[1, 0], Q=0.1, R=1.0, initial=jkf.Gaussian([0, 0], 1.0))
    source = jkf.export_c(jkf.SteadyStateFilter(model), tmp_path / "fixed", Y)[1].read_text()
    step = source[source.index("int fixed_step") :]
    assert step.count(";") < 45
    assert "log(" not in step
    assert " / " not in step


COUNTING = """
#include <assert.h>
#include <math.h>
#include "fused.h"

static int calls = 0;
double counted_sinh(double x) { calls++; return sinh(x); }

int main(void) {
    fused_state state;
    double y[FUSED_OUTPUTS];
    fused_init(&state);
    y[FUSED_Y_CHEAP] = 1;
    y[FUSED_Y_COSTLY] = (double)NAN;
    assert(fused_step(&state, y, 0, 0, 0) == FUSED_OK && calls == 0);
    y[FUSED_Y_COSTLY] = 1;
    assert(fused_step(&state, y, 0, 0, 0) == FUSED_OK && calls > 0);
    return 0;
}
"""


def test_a_sensor_without_a_reading_is_not_evaluated(tmp_path):
    sensors = {"cheap": jkf.Sensor(lambda x, u, t: x, 1.0), "costly": jkf.Sensor(lambda x, u, t: jnp.sinh(x), 1.0)}
    model = jkf.NonlinearModel(f=lambda x, u, t: x, Q=1.0, sensors=sensors, initial=jkf.Gaussian(0.0, 1.0))
    source = jkf.export_c(model, tmp_path / "fused", np.ones((3, 2)))[1]
    source.write_text("double counted_sinh(double);\n" + source.read_text().replace("sinh(", "counted_sinh("))
    (tmp_path / "main.c").write_text(COUNTING)
    succeeds("cc", "main.c", "fused.c", "-lm", "-o", "main", cwd=tmp_path)
    assert run(tmp_path / "main", cwd=tmp_path).returncode == 0


def export_navigator(folder):
    path = navigation.drive(3.0, 20)
    record = jkf.merge(u=(path.t, path.imu), gnss=(path.t[::5], path.position[::5]))
    model = jkf.inertial_model(record, {"gnss": jkf.position_aid(0.25)}, yaw=0.7)
    return jkf.export_c(model, folder / "ins", record, dtype="float32")


def stack_of(folder, name):
    stated = re.search(r"STACK_BYTES (\d+)", (folder / f"{name}.h").read_text())
    rows = [line.split("\t") for line in (folder / f"{name}.su").read_text().splitlines()]
    assert {kind for _, _, kind in rows} == {"static"}
    return int(stated[1]), sum(int(size) for _, size, _ in rows)


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_the_stated_stack_is_enough(level, tmp_path):
    jkf.export_c(jkf.UnscentedKalmanFilter(swinging()), tmp_path / "ukf", Y, U, T)
    succeeds("cc", *WARNINGS, level, "-fstack-usage", "-c", "ukf.c", cwd=tmp_path)
    stated, used = stack_of(tmp_path, "ukf")
    assert used <= stated


@pytest.mark.ci
@needs("arm-none-eabi-gcc")
def test_the_navigator_fits_a_cortex_m4(tmp_path):
    export_navigator(tmp_path)
    succeeds(*CORTEX_M4, *WARNINGS, "-fstack-usage", "-c", "ins.c", cwd=tmp_path)
    code, data, zeroed = map(int, succeeds("arm-none-eabi-size", "ins.o", cwd=tmp_path).splitlines()[1].split()[:3])
    assert code <= 64_000
    assert data == zeroed == 0
    stated, used = stack_of(tmp_path, "ins")
    assert used <= stated
    called = set(succeeds("arm-none-eabi-nm", "-u", "-j", "ins.o", cwd=tmp_path).split())
    in_double = {name for name in called if not name.endswith("f") and not name.startswith("mem")}
    # Times are compared and subtracted, and nothing else is a double.
    assert {name for name in in_double if not re.match("__aeabi_d(cmp|sub)", name)} == set()
    assert "passed" in succeeds(build_replay(tmp_path, "ins"), cwd=tmp_path)


def test_fast_math_is_refused(tmp_path):
    jkf.export_c(local_level(), tmp_path / "level", Y)
    assert "NaN marks a gap" in run("cc", "-ffast-math", "-c", "level.c", cwd=tmp_path).stderr


def test_a_users_file_is_never_replaced(tmp_path):
    (tmp_path / "main.c").write_text("int main(void) {}")
    with pytest.raises(FileExistsError, match="jkf did not write it"):
        jkf.export_c(local_level(), tmp_path / "main", Y)
    assert (tmp_path / "main.c").read_text() == "int main(void) {}"
    assert not (tmp_path / "main.h").exists()


def test_a_failure_while_writing_leaves_all_three_old_files(tmp_path, monkeypatch):
    jkf.export_c(local_level(), tmp_path / "out/level", Y)
    before = read_all(tmp_path / "out")
    monkeypatch.setattr(files, "write_replay", lambda *_: "not ASCII: é")
    with pytest.raises(UnicodeError):
        jkf.export_c(local_level(2.0), tmp_path / "out/level", Y)
    assert read_all(tmp_path / "out") == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"path": "my-filter"}, "prefix of C names"),
        ({"path": "build/"}, "prefix of C names"),
        ({"path": "math"}, "would hide"),
        ({"dtype": "float16"}, "dtype is 'float16'"),
        ({"y": np.zeros((5, 2))}, "1 output"),
        ({"filter": local_level(A=1e200)}, "turns non-finite at step"),
    ],
)
@pytest.mark.filterwarnings("ignore::jkf.NonFiniteWarning")
def test_bad_arguments(changes, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        jkf.export_c(**{"filter": local_level(), "path": "level", "y": Y} | changes)
    assert not list(tmp_path.rglob("*.[ch]"))
