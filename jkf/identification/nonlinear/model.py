"""The model that `StateSpace` learns with a nonlinearity."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import dot
from jkf.core.gaussian import Gaussian
from jkf.fitting.summary import Table, with_error
from jkf.identification.nonlinear.nonlinearities import Network, hermite_products, layers
from jkf.models.fitted_range import warn_if_beyond
from jkf.models.nonlinear import NonlinearModel
from jkf.runtime.data.labels import Labels, attached
from jkf.runtime.data.record import Record
from jkf.runtime.jit.modules import Module
from jkf.runtime.jit.tracing import namespace


class LearnedForm(NamedTuple):
    """`x⁺ = A x + B u + E g(z) + drift + K e` and `y = C x + D u + F g(z) + offset + e`, for standardised series.

    `z` is `[x, u]`, or its products with the rows of `W` at length one. It stops at the `limits`, so that `g` is
    bounded, and a model whose `A` is stable cannot diverge.
    """

    means: Float[np.ndarray, " m+p"]
    scales: Float[np.ndarray, " m+p"]
    reach: Float[np.ndarray, "2 m+p"]  # the least and the most of the fitted inputs and outputs
    spread: Float[np.ndarray, " n"]  # the variances of the initial state
    limits: Float[np.ndarray, " z"]
    degree: int  # of a PolynomialBasis, or zero for the module params["basis"]
    network: bool  # whether that module is a Network's
    noise: dict[str, np.ndarray]  # K and R, where they are no parameters
    penalty: np.ndarray  # the weight of the regularisation

    def __call__(self, params: dict[str, Any]) -> "LearnedModel":
        xp = namespace(params, self)
        params = self.noise | params
        if isinstance(params.get("basis"), dict):
            raise ValueError("this fit was loaded without its nonlinearity. Pass that module to load_fit, as like=.")
        p, n = params["C"].shape
        scales = xp.asarray(self.scales)[-p:]
        K, R = xp.asarray(params["K"]), xp.asarray(params["R"])
        if "W" in params:
            params["W"] = xp.asarray(params["W"]) / xp.linalg.norm(params["W"], axis=1, keepdims=True)
        read = {name: value for name, value in params.items() if name not in ("K", "R", "start")}
        per_record = jnp.ndim(params.get("start", 0)) == 1  # For one record of the fit, the initial state is known.
        return LearnedModel(
            f=_Equation(read, self, True),
            h=_Equation(read, self, False),
            Q=K @ R @ K.T,
            R=scales[:, None] * R * scales,
            S=K @ R * scales,
            initial=Gaussian(params["start"], 0.0) if per_record else Gaussian(np.zeros(n), self.spread),
            fitted_limits=self.reach,
            seen=xp.concatenate([scales[:, None] * xp.asarray(params["C"]), xp.asarray(self.means)[-p:, None]], 1),
        )

    def revived(self, params: dict[str, Any], module: Any) -> dict[str, Any]:
        """A template for loaded `params`, which hold a module only as its arrays."""
        if self.network:
            width, inputs = params["basis"]["layers.0.weight"].shape
            module = Network(width, depth=len(params["basis"]) // 2).hidden(inputs)
        return params if module is None else params | {"basis": module}

    def is_overparametrised(self) -> bool:
        """Many values of the weights give the same function, so it is no fault if some are not identified."""
        return True

    def described(self, fit: Any) -> tuple[str, list[Table]]:
        params = self.noise | fit.params
        labels = attached(fit) or Labels()
        p, n = params["C"].shape
        features = params["E"].shape[1]
        kind = f"products up to degree {self.degree}" if self.degree else "tanh units" if self.network else "functions"
        title = f"Nonlinear state-space model of order {n}, with {features} {kind} of {len(self.limits)} argument(s)"
        sizes = np.sqrt(np.diag(params["R"])) * self.scales[-p:]
        errors = np.diag(fit.stderr.get("R", np.full((p, p), np.nan))) / np.diag(params["R"]) * sizes / 2
        names = labels.y or [f"y{i}" for i in range(p)]
        rows = [
            (f"one-step error of {name}", *with_error(*pair)) for name, *pair in zip(names, sizes, errors, strict=True)
        ]
        rows.append(("penalty, from held-out samples", f"{float(self.penalty):.3g}", "-"))
        return title, [Table(("", "estimate", "std. error"), rows)]


def features(params: dict[str, Any], form: LearnedForm, both: Float[Array, " n+m"]) -> Float[Array, " features"]:
    z = dot(params["W"], both) if "W" in params else both
    z = jnp.clip(z, -form.limits, form.limits) + params.get("shift", 0)
    if form.degree:
        return hermite_products(z, form.degree)
    return layers(params["basis"], z) if form.network else jnp.ravel(params["basis"](z))


class _Equation(Module):
    params: dict[str, Any]
    form: LearnedForm
    moving: bool = eqx.field(static=True)  # whether it is the state's equation, or the output's

    def __call__(self, x: Float[Array, " n"], u: Any, t: Any) -> Array:
        params = self.params
        means, scales = self.form.means, self.form.scales
        p = len(params["C"])
        found = 0 if u is None else u.shape[0]
        if found != len(means) - p:
            raise ValueError(f"u has {found} input(s), but the model was fitted with {len(means) - p}. Pass the same.")
        both = x if u is None else jnp.concatenate([x, (u - means[:-p]) / scales[:-p]])
        linear, nonlinear, driven = "AEB" if self.moving else "CFD"
        value = dot(params[linear], x) + (params[nonlinear] * features(params, self.form, both)).sum(1)
        value += dot(params[driven], both[len(x) :]) if driven in params else 0
        if self.moving:
            return value + params["drift"]
        return means[-p:] + scales[-p:] * (value + params["offset"])


class LearnedModel(NonlinearModel):
    """It warns when it is run beyond the amplitudes that it was fitted on."""

    fitted_limits: Float[Array, "2 m+p"]
    seen: Float[Array, "p n+1"]  # the linear part of the outputs, which stands in for those that are missing

    def __init__(self, *, fitted_limits: Any, seen: Any, **equations: Any):
        self.fitted_limits = jax.device_put(fitted_limits)
        self.seen = jax.device_put(seen)
        super().__init__(**equations)

    @property
    def has_run_check(self) -> bool:
        return True

    def check_run(self, record: Record, x: Array, P: Array | None = None) -> None:
        seen = np.asarray(self.seen)
        y = np.asarray(record.y)
        y = np.where(np.isnan(y), np.asarray(x) @ seen[:, :-1].T + seen[:, -1], y)
        signals = y if record.u is None else np.hstack([record.u, y])
        warn_if_beyond(signals, np.asarray(self.fitted_limits), signals.shape[1] - y.shape[1])
