"""The result of a fit, and its printed table."""

import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jkf.fitting.loop import Stop
from jkf.fitting.space import Space
from jkf.fitting.uncertainty import Uncertainty
from jkf.runtime.arrays import is_traced
from jkf.runtime.control import namespace
from jkf.runtime.labels import attach, attached
from jkf.runtime.packed import Module, Packed
from jkf.runtime.record import Record

_MESSAGES = {
    Stop.CONVERGED: "converged: no step promises a better objective",
    Stop.STEP_LIMIT: "not converged: the step limit was reached; raise max_steps, or pass this fit as params to go on",
    Stop.STALLED: "not converged: the optimiser stopped gaining short of a confirmed minimum; try other starts",
    Stop.NON_FINITE: (
        "not converged: the objective is non-finite (NaN) just beyond this point, the best finite one; "
        "constrain the parameters to where the model is valid"
    ),
    Stop.BAD_START: "not converged: the objective or its gradient is non-finite (NaN) at the start; start elsewhere",
    Stop.INVALID: (
        "not converged: the search ended at a covariance that is not positive semidefinite; "
        "wrap variances in jkf.Positive, and matrices in jkf.Covariance"
    ),
}
_TITLES = {
    "likelihood": "Maximum-likelihood fit",
    "innovations": "Innovation-cost fit",
    "custom": "Fit of a custom objective",
}
_ERRORS = {
    "innovations": "Standard errors are sandwich estimates.",
    "custom": "Standard errors hold only if the objective is a negative log-likelihood or log-posterior.",
}


class Context(NamedTuple):
    """What a fit made outside a trace remembers. It is no part of the pytree, and is not saved."""

    records: list[Record]
    model: Any


class Fit(Module):
    """Estimates, their uncertainty, and how the search ended.

    `params` and `stderr` are shaped like the `params` that went in. `estimates` and `cov` hold the same numbers
    flat, in the order of `names`. A standard error is NaN on a bound or where the data cannot fix the parameter.
    """

    __slots__ = ("_context",)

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
    _remarks: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def params(self) -> Any:
        return self._params.unpack()

    @property
    def stderr(self) -> Any:
        return self._stderr.unpack()

    @property
    def model(self) -> Any:
        """`build(params)`. It is built on demand, because a model may hold closures that cannot leave a trace."""
        if self._build is None:
            raise ValueError(
                "this fit was loaded without its model. Pass build to load_fit, or call build(fit.params)."
            )

        def build(function: Packed, params: Packed) -> Any:
            return function(params.unpack())

        for _ in self.cost.shape:
            build = jax.vmap(build)
        context = getattr(self, "_context", None)
        model = build(self._build, self._params) if context is None or context.model is None else context.model
        attach(model, attached(self))
        return model

    @property
    def cov(self) -> Float[Array, "entries entries"]:
        if self._uncertainty is None or self._uncertainty.cov is None:
            raise ValueError("this fit has no covariance: run it with stderr=True.")
        return self._uncertainty.cov

    @property
    def converged(self) -> Bool[Array, ""]:
        return self._computed(lambda xp: xp.asarray(self._stop) == int(Stop.CONVERGED))

    @property
    def aic(self) -> Float[Array, ""]:
        return self._computed(lambda xp: 2 * self.free_parameters - 2 * xp.asarray(self.log_likelihood))

    @property
    def bic(self) -> Float[Array, ""]:
        return self._computed(
            lambda xp: (
                self.free_parameters * xp.log(xp.asarray(self.observations, float))
                - 2 * xp.asarray(self.log_likelihood)
            )
        )

    def _computed(self, formula: Callable[[Any], Any]) -> Array:
        """In NumPy where that can be, since each eager operation of JAX would compile."""
        return jax.device_put(formula(namespace(self.cost, self._stop)))

    @property
    def message(self) -> str:
        """Why the search stopped."""
        return _MESSAGES[Stop(int(self._stop))]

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

    def __repr__(self) -> str:
        if is_traced(self):
            return "Fit(traced)"
        if self.cost.ndim:
            return f"{self.cost.size} fits, of which {int(self.converged.sum())} converged"
        sizes = f"{self.free_parameters} free parameter(s), {int(self.observations)} observations"
        head = f"{_TITLES[self.objective]}: {sizes}"
        figures = f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}"
        if self.objective != "likelihood":
            figures = f"objective {self.cost:.6g}   {figures}"
        notes = (textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes())
        return "\n".join([head, "", *self._table(), "", figures, *notes])

    def _table(self, longest: int = 60) -> list[str]:
        errors = np.full(len(self.names), np.nan) if self._no_errors else np.sqrt(np.abs(np.diag(self.cov)))
        remarks = dict.fromkeys(self.on_bound, "on a bound") | dict.fromkeys(self.unidentified, "not identifiable")
        width = max(map(len, ("parameter", *self.names[:longest])))
        rows = [f"{'parameter':<{width}}  {'estimate':>12}  {'std. error':>12}"]
        for name, value, error, fixed in list(
            zip(self.names, np.asarray(self.estimates), errors, self._fixed, strict=True)
        )[:longest]:
            shown = "-" if fixed or np.isnan(error) else f"{error:.4g}"
            rows.append(
                f"{name:<{width}}  {value:>12.6g}  {shown:>12}  {'fixed' if fixed else remarks.get(name, '')}".rstrip()
            )
        return rows + [f"... and {len(self.names) - longest} more"] * (len(self.names) > longest)

    def _notes(self) -> list[str]:
        notes = [f"After {int(self.steps)} evaluations, {self.message}."]
        if len(self.start_costs) > 1:
            reached = np.isclose(self.start_costs, self.cost, rtol=1e-6, atol=0).sum()
            notes.append(f"{reached} of {len(self.start_costs)} starts reached this optimum.")
        if self.on_bound:
            notes.append(f"Warning: on a bound: {', '.join(self.on_bound)}. The other errors treat that as known.")
        if self.unidentified:
            notes.append(
                f"Warning: not identifiable: the data cannot separate {', '.join(self.unidentified)}. "
                "Hold one with jkf.Fixed, or write the model with fewer parameters."
            )
        notes += [f"Warning: {remark}" for remark in self._remarks]
        if self._no_errors:
            notes.append("No standard errors were computed; pass stderr=True for them.")
        elif self.objective in _ERRORS:
            notes.append(_ERRORS[self.objective])
        return notes
