"""A fitted transfer function as an engineer reads it: its formula, gain, dead time, time constants and resonances."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jkf.fitting.summary import Table, parameter_table, with_error
from jkf.runtime.data.labels import Labels, attached

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def describe(fit: Any, shapes: Any, timed: bool) -> tuple[str, list[Table]]:
    """`shapes` and `timed` are those of a `TransferFunctionForm`."""
    labels = attached(fit) or Labels()
    p, m = len(shapes), len(shapes[0])
    outputs = labels.y or [f"y{i}" for i in range(p)]
    inputs = labels.u or [f"u{j}" for j in range(m)]
    names = {(i, j): f"from {inputs[j]} to {outputs[i]}" for i, j in np.ndindex(p, m)}

    def parts(params: dict[str, Any], i: int, j: int) -> tuple[Any, Any, Any]:
        """The numerator, the denominator without its integrator, and the dead time."""
        poles, zeros, integrator = shapes[i][j]
        numerator = params["numerator"].reshape(p, m, -1)[i, j]
        denominator = params["denominator"].reshape(p, m, -1)[i, j]
        end = len(denominator) - integrator
        return numerator[-zeros - 1 :], denominator[end - poles - 1 : end], params["delay"].reshape(p, m)[i, j]

    estimates = jax.device_get(fit.params)
    roots = {ij: [_roots(polynomial) for polynomial in parts(estimates, *ij)[:2]] for ij in names}

    def figures(params: dict[str, Any]) -> list[list[Any]]:
        found = []
        for ij, (zeros, poles) in roots.items():
            numerator, denominator, delay = parts(params, *ij)
            found.append([numerator[-1] / denominator[-1], delay])
            found[-1] += _figures_of_roots(denominator, poles) + _figures_of_roots(numerator, zeros)
        return found

    formulas, tables = [], []
    for (i, j), values, errors in zip(names, *jax.device_get(fit.derive(figures)), strict=True):
        zeros, poles = roots[i, j]
        integrator = shapes[i][j][2]
        has_delay = ("delay" if p * m == 1 else f"delay[{i}, {j}]") not in fit.on_bound
        formulas.append(f"  {names[i, j]}:  {_formula(*parts(estimates, i, j), integrator, has_delay)}")
        rows = ["gain of the integrator" if integrator else "gain", "delay"]
        rows += _names_of_roots(poles, "") + _names_of_roots(zeros, "zero's ")
        cells = [(row, *_with_error_or_fixed(*pair)) for row, *pair in zip(rows, values, errors, strict=True)]
        tables.append(Table((names[i, j], "estimate", "std. error"), cells))
    unit = "" if timed else " (time is in samples, because t was not given)"
    title = "\n".join([f"Transfer function in continuous time{unit}", *formulas])
    return title, [*tables, parameter_table(fit, lambda name: name in ("offset", "balance", "variance", "c", "d"))]


def _roots(polynomial: np.ndarray) -> np.ndarray:
    """One of each conjugate pair, the slowest first."""
    roots = np.roots(np.nan_to_num(polynomial)).astype(complex)
    roots = roots[roots.imag >= 0]
    return roots[np.argsort(np.abs(roots))]


def _figures_of_roots(polynomial: Any, roots: np.ndarray) -> list[Any]:
    """A step of Newton's method from the estimated roots gives them their derivatives in the coefficients."""
    found = []
    for estimate in roots:
        root = estimate - jnp.polyval(polynomial, estimate) / jnp.polyval(jnp.polyder(polynomial), estimate)
        found += [jnp.abs(root), -root.real / jnp.abs(root)] if estimate.imag else [-1 / root.real]
    return found


def _names_of_roots(roots: np.ndarray, owner: str) -> list[str]:
    pair = ["natural frequency (rad per unit of time)", "damping"]
    return [owner + name for root in roots for name in (pair if root.imag else ["time constant"])]


def _with_error_or_fixed(value: float, error: float) -> tuple[str, str]:
    return (f"{value:.6g}", "fixed") if error == 0 else with_error(value, error)


def _formula(numerator: np.ndarray, denominator: np.ndarray, delay: float, integrator: bool, has_delay: bool) -> str:
    top = _polynomial(numerator)
    bottom = _polynomial(np.append(denominator, [0] * integrator))
    dead_time = f" exp(−{delay:.4g} s)" if delay and has_delay else ""
    return f"{f'({top})' if len(numerator) > 1 else top}{dead_time} / ({bottom})"


def _polynomial(coefficients: np.ndarray) -> str:
    terms = []
    for power, coefficient in zip(range(len(coefficients) - 1, -1, -1), coefficients, strict=True):
        variable = "s" * (power > 0) + str(power).translate(_SUPERSCRIPTS) * (power > 1)
        size = "" if coefficient == 1 and power else f"{abs(coefficient):.4g}"
        if coefficient:
            terms.append(f"{'−' if coefficient < 0 else '+'} {f'{size} {variable}'.strip()}")
    return re.sub("^− ", "−", " ".join(terms).removeprefix("+ ")) or "0"
