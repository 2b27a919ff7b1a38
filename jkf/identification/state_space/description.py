"""What an engineer reads off a state-space model: its poles, its gains and its noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jkf.fitting.summary import Table, with_error
from jkf.runtime.data.labels import Labels, attached


def title_of(fit: Any, inputs: int, delays: tuple[int, ...]) -> str:
    outputs, order = fit.params["C"].shape
    title = f"State-space model of order {order}, with {inputs} input(s) and {outputs} output(s)"
    return f"{title}, and input delays of {', '.join(map(str, delays))} sample(s)" if any(delays) else title


def dynamics(fit: Any, continuous: bool = False) -> list[Table]:
    """From the entries `A`, `B`, `C`, `D` and `R` of the fit's parameters."""
    labels = attached(fit) or Labels()
    poles, vectors = np.linalg.eig(np.asarray(fit.params["A"]))
    shown = [i for i in np.argsort(np.abs(poles) * (1 if continuous else -1), kind="stable") if poles[i].imag >= 0]
    left, right = np.linalg.pinv(vectors)[shown], vectors[:, shown]
    at_rest = np.eye(len(poles)) * (not continuous)  # z I at the frequency zero, or s I

    def figures(p: dict[str, Any]) -> tuple[Any, ...]:
        moved = ((left @ p["A"]) * right.T).sum(1)  # the poles, to first order
        gain = p["C"] @ jnp.linalg.solve(at_rest - p["A"], p["B"]) + p.get("D", 0) if "B" in p else None
        return moved.real, moved.imag, gain, jnp.sqrt(jnp.diag(p["R"]))

    values, errors = jax.device_get(fit.derive(figures))
    _, _, gain, noise = values
    real_error, imaginary_error, gain_error, noise_error = errors
    times = (
        ("time constant", "frequency")
        if labels.interval or continuous
        else ("time constant (samples)", "frequency (per sample)")
    )
    pole_errors = np.hypot(real_error, imaginary_error)
    interval = None if continuous else labels.interval or 1
    pole_rows = [_pole(poles[i], error, interval) for i, error in zip(shown, pole_errors, strict=True)]

    outputs = labels.y or [f"y{i}" for i in range(len(noise))]
    rows = []
    if gain is not None:
        inputs = labels.u or [f"u{j}" for j in range(gain.shape[1])]
        channels = {ij: f"from {inputs[ij[1]]} to {outputs[ij[0]]}" for ij in np.ndindex(gain.shape)}
        rows += [(f"gain {name}", *with_error(gain[ij], gain_error[ij])) for ij, name in channels.items()]
        for ij, name in channels.items():
            cells = with_error(fit.params["D"][ij], fit.stderr["D"][ij]) if "D" in fit.params else ("0", "fixed")
            rows.append((f"feedthrough D {name}", *cells))
    for name, size, error in zip(outputs, noise, noise_error, strict=True):
        rows.append((f"one-step error of {name}", *with_error(size, error or np.nan)))
    return [Table(("pole", "std. error", *times, "damping"), pole_rows), Table(("", "estimate", "std. error"), rows)]


def _pole(pole: complex, error: float, interval: float | None) -> tuple[str, ...]:
    with np.errstate(all="ignore"):
        rate = np.complex128(pole) if interval is None else np.log(complex(pole) or 1e-300) / interval
        swing = (f"{abs(rate) / (2 * np.pi):.4g}", f"{-rate.real / abs(rate):.3g}") if rate.imag else ("-", "-")
        place = f"{pole.real:.5g} ± {pole.imag:.5g}j" if pole.imag else f"{pole.real:.5g}"
        return place, with_error(0, error)[1], f"{-1 / rate.real:.4g}", *swing
