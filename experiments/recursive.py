"""The studies of Schnekenburger, "A Modified Extended Kalman Filter as a Parameter Estimator for Linear Discrete-Time
Systems" (1988), and the questions that the thesis leaves open."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jkf
from experiments import thesis
from experiments.common import Study, panels
from experiments.thesis import FIRST_ORDER, SECOND_ORDER, STEPS, TESTS, System, thesis_filter

FEW = 25  # the thesis's number of runs
LOST = 2.0  # an error beyond this counts as divergence


@functools.cache
def records(system: System, runs: int, excited: bool) -> tuple[Array, Array]:
    return jkf.monte_carlo(lambda key: thesis.draw(system, key, excited), jax.random.key(0), runs)


@jax.jit
def paths(estimator: Any, data: tuple[Array, Array]) -> Float[Array, "runs T d"]:
    """θ over time in each run, and NaN for a run that failed."""

    def one(record: tuple[Array, Array]) -> Array:
        result = estimator.run(*record)
        return jnp.where(result.first_bad_step < 0, result.theta, jnp.nan)

    return jax.lax.map(one, data)


def offline(system: System, data: tuple[Array, Array]) -> Float[Array, "runs 1 d"]:
    def one(record: tuple[Array, Array]) -> Array:
        return jkf.fit(system.build, np.zeros(len(system.truth)), *record, stderr=False).params[None]

    return jax.jit(functools.partial(jax.lax.map, one))(data)


def final(theta: Array, truth: Any) -> Any:
    return jkf.summarize(theta[:, -1], truth, limit=LOST)


def listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.4f}" for value in values)


def plot_moments(theta: Array, truth: tuple[float, ...], label: str, axes: Any) -> None:
    kept = np.asarray(theta)[~final(theta, truth).lost]
    for i, (top, bottom) in enumerate(np.reshape(axes, (2, -1)).T):
        top.plot(kept[..., i].mean(0), label=label, linewidth=1.1)
        top.axhline(truth[i], color="k", linestyle="--", linewidth=0.8)
        top.set(ylabel=f"mean of θ{i + 1}", ylim=(truth[i] - 0.55, truth[i] + 0.3))
        bottom.semilogy(np.arange(3, STEPS), kept[:, 3:, i].var(0), linewidth=1.1)
        bottom.set(xlabel="step", ylabel=f"variance of θ{i + 1}", ylim=(1e-5, 0.3))
        top.legend(loc="lower right", fontsize="small")


def noise(study: Study) -> None:
    figure, (left, right) = panels(1, 2)
    w = np.asarray(thesis.whitened_noise(jax.random.key(0), 1))[:, 0]
    left.plot(w, linewidth=0.6)
    left.set(title=f"whitened noise: mean {abs(w.mean()):.3f}, variance {w.var():.3f}", xlabel="step")
    right.acorr(w, maxlags=40)
    right.axhspan(-1.96 / STEPS**0.5, 1.96 / STEPS**0.5, color="0.85", zorder=0)
    right.set(title="autocorrelation, with the 95 % band", xlabel="lag")
    study.save(figure, "noise")


def remedies(study: Study, runs: int) -> None:
    data, truth = records(FIRST_ORDER, runs, False), FIRST_ORDER.truth
    results = {name: paths(thesis_filter(**settings), data) for name, settings in TESTS.items()}
    for count in (FEW, runs):
        figure, axes = panels(2, 4, sharex=True)
        for column, group in zip(axes.T, ("AB", "CDEF", "GHI", "JKLM"), strict=True):
            for name in group:
                plot_moments(results[name][:count], truth, name, column)
        figure.suptitle(f"Tests A to M, {count} runs")
        study.save(figure, f"tests_{count}")

    def cells(theta: Array) -> list[Any]:
        summary = final(theta, truth)
        return [f"{summary.mean[0]:.3f}", f"{summary.variance[0]:.4f}", summary.diverged]

    head = [f"{word}, {count} runs" for count in (FEW, runs) for word in ("Mean", "Variance", "Lost")]
    rows = [[name, *cells(theta[:FEW]), *cells(theta)] for name, theta in results.items()]
    study.table("θ at step 600 in the thesis's form (truth 0.5)", ["Test", *head], rows)

    def lost(estimator: jkf.MEKF) -> int:
        return final(paths(estimator, data), truth).diverged

    rows = [
        [P3, lost(thesis_filter(P3=P3)), lost(jkf.MEKF(FIRST_ORDER.build, jkf.Gaussian(0, P3)))]
        for P3 in (0.015, 0.03, 0.08, 0.25, 1, 100)
    ]
    study.table(f"Runs lost of {runs}, by the starting P3", ["P3", "Thesis's form", "Default"], rows)


def comparison(study: Study, name: str, system: System, runs: int, excited: bool, priors: tuple[float, ...]) -> None:
    data, d = records(system, runs, excited), len(system.truth)

    def estimate(kind: Any, P3: float, **options: Any) -> Array:
        return paths(kind(system.build, jkf.Gaussian(np.zeros(d), P3), **options), data)

    results = {f"MEKF, P3 = {P3}": estimate(jkf.MEKF, P3) for P3 in priors}
    plotted = [next(iter(results)), "joint EKF", "RELS", "thesis's form, as test M"]
    if not study.quick:
        results["joint EKF"] = estimate(jkf.JointEKF, priors[0] if d > 1 else 1, admissible="stable")
    if system in (FIRST_ORDER, SECOND_ORDER):
        # In both systems the ARMAX coefficients a are the parameters, negated and in reverse order.
        results["RELS"] = -paths(jkf.RELS(d, d, d), data)[..., d - 1 :: -1]
    if system in (FIRST_ORDER, SECOND_ORDER) and not study.quick:
        results["thesis's form, as test M"] = estimate(jkf.MEKF, 0.015, form="thesis", **TESTS["M"])
        for P3 in priors[-2:]:
            results[f"MEKF, P3 = {P3}, no safeguard"] = estimate(jkf.MEKF, P3, safeguard=False)
            results[f"MEKF, P3 = {P3}, projection"] = estimate(jkf.MEKF, P3, admissible="stable")
    for count in (FEW, runs):
        figure, axes = panels(2, d, sharex=True)
        for label in (label for label in plotted if label in results and np.isfinite(results[label]).any()):
            plot_moments(results[label][:count], system.truth, label, axes)
        figure.suptitle(f"{name}, {count} runs")
        study.save(figure, f"{name.replace(',', '').replace(' ', '_').lower()}_{count}")

    results["offline maximum likelihood"] = offline(system, data)
    summaries = {label: [final(theta[:n], system.truth) for n in (FEW, runs)] for label, theta in results.items()}
    rows = [[label, listed(few.rmse), listed(many.rmse), many.diverged] for label, (few, many) in summaries.items()]
    study.table(f"{name}: RMS error at step 600", ["Estimator", f"{FEW} runs", f"{runs} runs", "Lost"], rows)


def wrong_noise(study: Study, runs: int) -> None:
    rows = []
    for Q, R in [(0.5, 0.5), (5, 5), (5, 0.5), (0.05, 0.5), (0.5, 5), (0.5, 0.05)][: 2 if study.quick else None]:
        build = jax.tree_util.Partial(FIRST_ORDER.build, Q=jnp.asarray(Q, float), R=jnp.asarray(R, float))
        mekf = jkf.MEKF(build, jkf.Gaussian(0, 1))
        summaries = [final(paths(mekf, records(FIRST_ORDER, runs, excited)), 0.5) for excited in (False, True)]
        rows.append([Q, R, *(f"{s.bias[0]:+.3f} ± {s.variance[0] ** 0.5:.3f}" for s in summaries)])
    study.table("The MEKF's error with a wrong Q or R (both are 0.5)", ["Q", "R", "No input", "White input"], rows)


def main() -> None:
    study = Study("recursive", __doc__)
    runs = 30 if study.quick else 1000
    warnings.simplefilter("ignore", jkf.NonFiniteWarning)  # The tables count the lost runs.
    noise(study)
    remedies(study, runs)
    comparison(study, "First order", FIRST_ORDER, runs, True, (0.25, 1, 100))
    if not study.quick:
        comparison(study, "First order, no input", FIRST_ORDER, runs, False, (0.25, 1, 100))
        comparison(study, "Second order", SECOND_ORDER, runs, True, (0.1, 1, 100))
        comparison(study, "Two inputs and two outputs", thesis.TWO_BY_TWO, runs, True, (0.1,))
        comparison(study, "Innovations model", thesis.INNOVATIONS, runs, True, (0.1,))
    wrong_noise(study, runs)


if __name__ == "__main__":
    main()
