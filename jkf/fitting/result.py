"""The result of a fit."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jkf.fitting import summary
from jkf.fitting.checks import check_whiteness, index_of_longest
from jkf.fitting.covariance import Derived, Uncertainty, apply_delta_method, estimate_uncertainty
from jkf.fitting.space import Space
from jkf.likelihood.truth import AGAINST_TRUTH
from jkf.models.fitted import Fitted
from jkf.optimize.loop import Stop, has_converged
from jkf.optimize.minimize import Solution
from jkf.runtime.data.arrays import Numbers, on_device
from jkf.runtime.data.labels import attach, attached
from jkf.runtime.data.record import Record
from jkf.runtime.jit.modules import Packed, replaced
from jkf.runtime.jit.tracing import is_traced, namespace

_MESSAGES = {
    Stop.CONVERGED: "converged: no step promises a better objective",
    Stop.SMALL_GAINS: (
        "converged: the objective had almost stopped improving (its gains had become small), perhaps short of a minimum"
    ),
    Stop.WITHIN_NOISE: "converged: the Monte Carlo errors are at most a tenth of the standard errors",
    Stop.UNTESTED: "ended without a test of convergence; see fit.history for whether the cost still fell",
    Stop.STEP_LIMIT: "not converged: the step limit was reached; raise max_steps, or pass this fit as params to go on",
    Stop.STALLED: "not converged: the optimiser stalled short of a confirmed minimum; try other initial guesses",
    Stop.NON_FINITE: (
        "not converged: the objective is non-finite (NaN) just beyond this point, the best finite one; "
        "constrain the parameters to where the model is valid"
    ),
    Stop.BAD_GUESS: "not converged: the objective or its gradient is non-finite (NaN) at the start; start elsewhere",
    Stop.INVALID: (
        "not converged: the search ended at a covariance that is not positive semidefinite; "
        "wrap variances in jkf.Positive, and matrices in jkf.Covariance"
    ),
}


@runtime_checkable
class Form(Protocol):
    """What the `build` of a structure provides. It is a named tuple of its settings, so that a file can hold it."""

    def __call__(self, params: Any) -> Any:
        """The model for these parameters."""

    def described(self, fit: "Fit") -> tuple[str, list[summary.Table] | None]:
        """A title for the printed fit, and tables to stand in place of the parameters."""

    def is_overparametrised(self) -> bool:
        """Whether by design it has more parameters than data can determine. The printed fit then does not warn."""


@runtime_checkable
class HasCurves(Protocol):
    """The form of a `HammersteinWiener`."""

    def evaluate_curves(self, params: Any, side: str, values: Numbers) -> Array:
        """The static curve on the side "input" or "output", at these values."""


class Context(NamedTuple):
    """What a fit remembers, unless it was made under `jit`, `vmap` or `grad`. It is no leaf, and is not saved."""

    records: list[Record]
    model: Any
    later: dict[str, Any]  # what is worked out when it is first asked for
    response: Any = None  # the `FrequencyData` of a fit that had no records


class Fit(Fitted):
    """Estimates, their uncertainty, and how the search ended.

    Attributes:
        params, stderr: the estimates and their standard errors, shaped like the `params` that went in. A standard
            error is NaN on a bound, or where the data cannot fix the parameter.
        estimates, cov: the same estimates as one vector, in the order of `names`, and their covariance.
        log_likelihood: that of the fitted model, whatever the objective was.
        cost, start_costs: the objective at the estimate, and at the end of the search from each initial guess.
        observations, steps: how many values were observed, and how often the objective was evaluated.
        path: what computed the objective's gradient at the estimate: `"plain"`, `"steady state"`, `"block adjoint"`,
            `"adjoint"` or `"replay"`. A fast path that handed over there is not named. Records that took different
            fast paths give names joined by "and". Under `jit` or `vmap` a hand-over cannot be seen, so the candidates
            are joined by "or". With your own objective it is `"custom"`, unless `fast_path=False`. `StateSpace` may
            give `"prediction error"`. It is None for a fit from an older file.
    """

    __slots__ = ("_context", "_history")

    _params: Packed
    _stderr: Packed
    _build: Packed | None
    _uncertainty: Uncertainty | None
    estimates: Float[Array, " entries"]
    log_likelihood: Float[Array, ""]
    cost: Float[Array, ""]
    start_costs: Float[Array, " starts"]
    observations: Int[Array, ""]
    steps: Int[Array, ""]
    _stop: Int[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    _fixed: tuple[bool, ...] = eqx.field(static=True)
    free_parameters: int = eqx.field(static=True)
    objective: str = eqx.field(static=True)
    _space: Space | None = None
    _theta: Float[Array, " size"] | None = None
    _diffuse: int | None = eqx.field(static=True, default=None)  # states, over all records
    _remarks: tuple[str, ...] = eqx.field(static=True, default=())  # warnings, printed too
    _notes: tuple[str, ...] = eqx.field(static=True, default=())  # assumptions, printed without a warning
    _candidates: tuple[tuple[str, tuple[Any, ...]], ...] = eqx.field(static=True, default=())  # as columns
    path: str | None = eqx.field(static=True, default=None)
    _monte_carlo_errors: Float[Array, " entries"] | None = None

    @property
    def params(self) -> Any:
        return self._params.unpack()

    @property
    def stderr(self) -> Any:
        return self._stderr.unpack()

    @property
    def monte_carlo_error(self) -> Any:
        """For a `ParticleFilter`, how much the estimates vary with its key, shaped like `params`. Otherwise None."""
        if self._monte_carlo_errors is None or self._space is None:
            return None
        return on_device(self._space.tree(self._space.split(self._monte_carlo_errors)))

    @property
    def model(self) -> Any:
        """`build(params)`. It is built on demand, because a model may hold closures that cannot leave `jit`."""
        context = self._remembered
        if context is not None and context.model is not None:
            attach(context.model, attached(self))
            return context.model
        if self._records and self._form is None:
            raise ValueError("this fit has a model for each record, because of PerRecord. Use fit.models.")
        return self._built(self.params)

    @property
    def models(self) -> list[Any]:
        """One model for each record."""
        if not self._records:
            return [self.model] * max(0 if self._remembered is None else len(self._remembered.records), 1)
        if self.cost.ndim:
            raise ValueError("this holds several fits. Pick one, or vmap over them.")
        return [self._model_for(i) for i in range(self._records)]

    def _models_for(self, records: int) -> list[Any]:
        return self.models if self._records and self._form is None else [self.model] * records

    def _model_for(self, record: int) -> Any:
        return self._built(self._space.of_record(self.params, record)) if self._space and self._records else self.model

    @property
    def _remembered(self) -> Context | None:
        return getattr(self, "_context", None)  # The slot is empty in a copy, such as JAX makes.

    @property
    def _records(self) -> int | None:
        return None if self._space is None else self._space.records

    @property
    def _form(self) -> Form | None:
        build = None if self._build is None else self._build.unpack()
        return build if isinstance(build, Form) else None

    def _built(self, params: Any) -> Any:
        if self._build is None:
            raise ValueError(
                "this fit was loaded without its model. Pass build to load_fit, or call build(fit.params)."
            )

        def build(function: Packed, params: Packed) -> Any:
            return function(params.unpack())

        for _ in self.cost.shape:
            build = jax.vmap(build)
        model = build(self._build, Packed(params))
        attach(model, attached(self))
        return model

    @property
    def cov(self) -> Float[Array, "entries entries"]:
        if self._uncertainty is None or self._uncertainty.cov is None:
            raise ValueError("this fit has no covariance: run it with stderr=True.")
        return jax.device_put(self._uncertainty.shown())

    @property
    def candidates(self) -> Any:
        """A DataFrame of the orders that `identify` tried, the best first. Other fits have None."""
        import pandas as pd

        return pd.DataFrame(dict(self._candidates)) if self._candidates else None

    @property
    def history(self) -> Any:
        """A DataFrame of the `cost` at each step of `fit`, and with `validation` also of the `validation_cost`.

        With `batch` or a `ParticleFilter`, a step's cost is a random estimate. Otherwise, without `validation`, it is
        the least so far from that initial guess. The history is None after `identify`, `jit`, `vmap` or `grad`.
        """
        import pandas as pd

        columns = self._history_columns
        return None if columns is None else pd.DataFrame(columns).rename_axis("step")

    @property
    def _history_columns(self) -> dict[str, np.ndarray] | None:
        return getattr(self, "_history", None)

    def _keep_history(self, columns: dict[str, np.ndarray] | None) -> None:
        """It is no leaf, since its length would keep fits from being stacked."""
        object.__setattr__(self, "_history", columns)

    def derive(self, function: Callable[[Any], Any]) -> Derived:
        """A function of the parameters with its standard error, by the delta method.

        Args:
            function: from `params` to any pytree of real arrays.

        Returns:
            Its `value` and `stderr`. The error is finite wherever the data fix the value, also if they do not fix the
            parameters in it.
        """
        if not callable(function):
            raise TypeError(f"function must be a function of params, but is a {type(function).__name__}.")
        if self.cost.ndim:
            raise ValueError("this holds several fits. Pick one, or vmap over them.")
        return apply_delta_method(self, function)

    def input_curve(self, values: Numbers) -> Array:
        """What the linear block of a `HammersteinWiener` receives for these inputs.

        Args:
            values: of any shape for one input, and with a last axis of inputs for several.
        """
        return self._curves().evaluate_curves(self.params, "input", values)

    def output_curve(self, values: Numbers) -> Array:
        """The outputs of a `HammersteinWiener` for these outputs of its linear block.

        Args:
            values: of any shape for one output, and with a last axis of outputs for several.
        """
        return self._curves().evaluate_curves(self.params, "output", values)

    def _curves(self) -> HasCurves:
        form = self._form
        if not isinstance(form, HasCurves):
            raise TypeError("this fit has no static curves. Only a fit of jkf.HammersteinWiener has them.")
        return form

    @property
    def converged(self) -> Bool[Array, ""]:
        return jax.device_put(has_converged(self._xp.asarray(self._stop)))

    @property
    def aic(self) -> Float[Array, ""]:
        return jax.device_put(2 * self.free_parameters - 2 * self._xp.asarray(self.log_likelihood))

    @property
    def bic(self) -> Float[Array, ""]:
        penalty = self.free_parameters * self._xp.log(self._xp.asarray(self.observations, float))
        return jax.device_put(penalty - 2 * self._xp.asarray(self.log_likelihood))

    @property
    def _xp(self) -> Any:
        """NumPy where that can be, since each eager operation of JAX would compile."""
        return namespace(self.cost, self._stop)

    @property
    def message(self) -> str:
        """Why the search stopped."""
        message = _MESSAGES[Stop(int(self._stop))]
        return message if self._form is None else message.partition(", or pass this fit")[0]

    @property
    def on_bound(self) -> list[str]:
        """The names of the parameters that sit on a bound."""
        return [] if self._uncertainty is None else self._named(self._uncertainty.on_bound)

    @property
    def unidentified(self) -> list[str]:
        """The names of the parameters that the data cannot separate from each other, or do not see at all."""
        return [] if self._uncertainty is None else self._named(self._uncertainty.unidentified)

    @property
    def _no_errors(self) -> bool:
        return self._uncertainty is None or self._uncertainty.cov is None

    def _named(self, flags: Bool[Array, " entries"]) -> list[str]:
        return [name for name, flag in zip(self.names, np.asarray(flags), strict=True) if flag]

    def _all_remarks(self) -> tuple[str, ...]:
        """With one on the innovations, for which the filter is run only now."""
        context = self._remembered
        if context is None or not context.records or self.cost.ndim:
            return self._remarks
        if not np.isfinite(self.cost) or int(self._stop) == Stop.INVALID:
            return self._remarks
        if self.objective in AGAINST_TRUTH:  # It does not aim at white innovations.
            return self._remarks
        if "whiteness" not in context.later:
            i = index_of_longest(context.records)
            context.later["whiteness"] = check_whiteness(self._model_for(i), context.records[i], self._form is not None)
        return self._remarks + context.later["whiteness"]

    def __repr__(self) -> str:
        if is_traced(self):
            return "Fit(traced)"
        if self.cost.ndim:
            return f"{self.cost.size} fits, of which {int(self.converged.sum())} converged"
        return summary.as_text(self)

    def _repr_html_(self) -> str | None:
        return None if is_traced(self) or self.cost.ndim else summary.as_html(self)


def assemble_fit(
    space: Space, leaves: list[Array], solution: Solution, hessian: Array, jacobian: Array, stderr: bool
) -> Fit:
    """A likelihood fit from one guess, before its observations are counted. `jacobian` is that of the entries."""
    with np.errstate(all="ignore"):
        uncertainty = estimate_uncertainty(solution, hessian, jacobian, stderr)
    errors = uncertainty.standard_errors(np.array(space.fixed()), solution.theta.dtype)
    fit = fit_at(space, leaves, solution.theta, solution.value, solution.steps, solution.stop)
    return replaced(fit, _stderr=Packed(space.tree(space.split(errors))), _uncertainty=uncertainty)


def fit_at(space: Space, leaves: list[Array], theta: Any, cost: Any, steps: Any, stop: Any) -> Fit:
    """The same without standard errors."""
    xp = namespace(leaves)
    errors: Any = np.where(space.fixed(), 0, np.nan).astype(theta.dtype)
    return Fit(
        _params=Packed(space.tree(leaves)),
        _stderr=Packed(space.tree(space.split(errors))),
        _build=None,
        _uncertainty=None,
        _space=space,
        _theta=theta,
        estimates=xp.concatenate([xp.asarray(leaf, theta.dtype).ravel() for leaf in leaves]),
        log_likelihood=-cost,
        cost=cost,
        start_costs=cost[None],
        observations=np.zeros((), int),  # type: ignore[arg-type]
        steps=steps,
        _stop=stop,
        names=space.labels(),
        _fixed=space.fixed(),
        free_parameters=space.size,
        objective="likelihood",
    )
