"""What a fit minimises, summed over its records."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jkf.filters import totals, verbs
from jkf.filters.totals import log_likelihood_term, squared_innovation
from jkf.fitting.batches import Batches
from jkf.runtime.arrays import choice, shape_error
from jkf.runtime.packed import Packed
from jkf.runtime.record import Record


def _scalar(name: str, value: Any) -> Float[Array, ""]:
    if jnp.shape(value):
        raise shape_error(f"what {name} returns", jnp.shape(value), (), "return one number, such as a sum")
    return jnp.asarray(value, float)


def unit_of(kind: str, value: Float[Array, ""], observations: Array | int) -> Float[Array, ""]:
    """The change in an objective that weighs as much as one unit of log-likelihood."""
    return jnp.ones(()) if kind == "likelihood" else 2 * jnp.abs(value) / jnp.maximum(observations, 1)


class Objective(eqx.Module):
    """The negative log-likelihood, the innovation cost or the user's own cost, less the log of a prior."""

    kind: str = eqx.field(static=True)
    build: Packed
    custom: Packed
    prior: Packed | None
    batches: Batches

    def __init__(self, build: Callable[[Any], Any], objective: Any, prior: Any, records: list[Record]):
        if objective is verbs.log_likelihood or objective is verbs.innovation_cost:
            objective = "likelihood" if objective is verbs.log_likelihood else "innovations"
        self.kind = (
            "custom"
            if callable(objective)
            else choice("objective, unless it is a function,", objective, "likelihood", "innovations")
        )
        if prior is not None and (self.kind == "innovations" or not callable(prior)):
            raise ValueError(
                "prior must be a function from params to a log-density, added to a likelihood. "
                "To penalise the innovation cost, pass a function as objective."
            )
        self.build, self.custom = Packed(build), Packed(objective)
        self.prior = None if prior is None else Packed(prior)
        self.batches = Batches(records, pad=self.kind != "custom")

    def __call__(self, params: Any) -> Float[Array, ""]:
        if self.kind == "likelihood":
            cost = -self.log_likelihood(params)
        elif self.kind == "innovations":
            cost = self._total(params, squared_innovation)
        else:
            cost = self.batches.sum(Partial(self._custom_cost, self.build(params)))
        return cost if self.prior is None else cost - _scalar("prior", self.prior(params))

    def _custom_cost(self, model: Any, record: Record) -> Float[Array, ""]:
        return _scalar("objective", self.custom(model, record.y, record.u, record.t))

    def _total(self, params: Any, term: Callable[..., Array]) -> Float[Array, ""]:
        chosen = verbs.as_filter(self.build(params))
        return self.batches.sum(Partial(totals.total, chosen, term=term))

    def log_likelihood(self, params: Any) -> Float[Array, ""]:
        return self._total(params, log_likelihood_term)

    def unit(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return unit_of(self.kind, value, self.batches.observed())

    def scores(
        self, params_at: Callable[[Array], Any], theta: Float[Array, " size"]
    ) -> Float[Array, "size size"] | None:
        """For the innovation cost, the sum over the samples of the outer product of each one's gradient."""
        if self.kind != "innovations":
            return None

        def outer_product(theta: Array, record: Record) -> Array:
            def terms(theta: Array) -> Array:
                return totals.terms(verbs.as_filter(self.build(params_at(theta))), record, squared_innovation)

            slopes = jax.lax.map(lambda v: jax.jvp(terms, (theta,), (v,))[1], jnp.eye(len(theta)))
            return slopes @ slopes.T

        return self.batches.sum(Partial(outer_product, theta))
