"""What a fit minimises, summed over its records.

The user's `build` stays outside the filter's compiled code. That code maps a model's arrays and the data to the
cost and its slopes in those arrays, so it depends on shapes alone, and an edit of `build` compiles only `build`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jkf.filters import verbs
from jkf.filters.score import has_score, score
from jkf.filters.totals import log_likelihood_term, squared_innovation, summed
from jkf.fitting.batches import Batches
from jkf.fitting.space import Space
from jkf.fitting.validity import covariances_of
from jkf.runtime.arrays import choice, shape_error
from jkf.runtime.compiling import staged, user_code
from jkf.runtime.control import namespace
from jkf.runtime.packed import Module, Packed
from jkf.runtime.programs import Program, brief, call, hastily
from jkf.runtime.record import Record

_TERMS = {"likelihood": (log_likelihood_term, -1), "innovations": (squared_innovation, 1)}


def kind_of(objective: Any, prior: Any) -> str:
    if objective is verbs.log_likelihood or objective is verbs.innovation_cost:
        objective = "likelihood" if objective is verbs.log_likelihood else "innovations"
    kind = "custom" if callable(objective) else choice("objective, unless it is a function,", objective, *_TERMS)
    if prior is not None and (kind == "innovations" or not callable(prior)):
        raise ValueError(
            "prior must be a function from params to a log-density, added to a likelihood. "
            "To penalise the innovation cost, pass a function as objective."
        )
    return kind


def unit_of(kind: str, value: Float[Array, ""], observations: Array | int) -> Float[Array, ""]:
    """The change in an objective that weighs as much as one unit of log-likelihood."""
    xp = namespace(value, observations)
    return xp.ones_like(value) if kind == "likelihood" else 2 * xp.abs(value) / xp.maximum(observations, 1)


class _Built(NamedTuple):
    """The filters that are left to run, one for each batch, and the part of the cost that is known already."""

    filters: Packed
    cost: Float[Array, ""]
    terms: Any
    covariances: list[Array]


class Objective(Module):
    """The negative log-likelihood, the innovation cost or the user's own cost, less the log of a prior."""

    build: Program  # from coordinates to a `_Built`
    batches: Batches
    kind: str = eqx.field(static=True)
    _split: bool = eqx.field(static=True)  # whether the filters run outside `build`
    direct: bool = eqx.field(static=True)  # whether the gradient has a closed form

    def __init__(
        self, kind: str, build: Callable[[Any], Any], space: Space, batches: Batches, custom: Any, prior: Any
    ) -> None:
        direct = []

        def built(theta: Array) -> _Built:
            params = space.at(theta)
            model, known = build(params), jnp.zeros(()) if prior is None else -_scalar("prior", prior(params))
            covariances = covariances_of(verbs.as_filter(model))
            if kind == "custom":
                costs = batches.map(lambda _: Partial(functools.partial(_custom, custom), model))
                return _Built(Packed(None), known + sum(cost.sum() for cost in costs), None, covariances)
            filters = [staged(verbs.as_filter(model), shapes) for shapes in batches.shapes()]
            if not user_code(filters):
                direct.append(kind == "likelihood" and has_score(filters[0], batches.longest()))
                return _Built(Packed(filters), known, None, covariances)
            cost, terms = _cost(filters, batches, kind)  # The methods of a user's class belong to what is traced anew.
            return _Built(Packed(None), known + cost, terms, covariances)

        self.build, self.batches, self.kind = Program(built, space.origin()), batches, kind
        self._split, self.direct = bool(direct), any(direct)

    def __call__(self, theta: Float[Array, " size"]) -> Float[Array, ""]:
        filters, known, *_ = call(self.build, theta)
        return known + _value(filters, self.batches, self.kind)[0] if self._split else known

    def evaluate(self, theta: Float[Array, " size"], outside: bool = False) -> tuple[Array, Array, Any]:
        """The value, its gradient and the innovation cost's terms. `outside` promises that nothing is traced."""
        filters, _, terms, _ = self.built(theta, outside)
        cost, slopes, trusted = np.zeros((), theta.dtype), [], not self._split
        if outside and self.direct:
            cost, slopes, trusted = _scored(filters, self.batches)
        if not trusted:
            (cost, terms), slopes = _with_slopes(filters, self.batches, self.kind)
        return *_pulled(outside and self._split)(self.build, theta, cost, slopes), terms

    def built(self, theta: Float[Array, " size"], outside: bool) -> _Built:
        return brief(outside and self._split)(self.build, theta)


def _scalar(name: str, value: Any) -> Float[Array, ""]:
    if jnp.shape(value):
        raise shape_error(f"what {name} returns", jnp.shape(value), (), "return one number, such as a sum")
    return jnp.asarray(value, float)


def _custom(objective: Callable[..., Array], model: Any, record: Record) -> Float[Array, ""]:
    return _scalar("objective", objective(model, record.y, record.u, record.t))


def _cost(filters: list[Any], batches: Batches, kind: str) -> tuple[Float[Array, ""], Any]:
    (term, sign), each = _TERMS[kind], kind == "innovations"
    parts = batches.map(lambda i: Partial(functools.partial(summed, term=term, each=each), filters[i]))
    terms = jnp.concatenate([terms.ravel() for _, terms in parts]) if each else None
    return sign * jnp.stack([value.sum() for value, _ in parts]).sum(), terms


@functools.partial(jax.jit, static_argnums=2)
def _value(filters: Packed, batches: Batches, kind: str) -> tuple[Float[Array, ""], Any]:
    return _cost(filters.unpack(), batches, kind)


@functools.partial(jax.jit, static_argnums=2)
def _with_slopes(filters: Packed, batches: Batches, kind: str) -> tuple[Any, list[Array]]:
    value, slopes = eqx.filter_value_and_grad(lambda free: _cost(free.unpack(), batches, kind), has_aux=True)(filters)
    return value, jax.tree.leaves(slopes)


@jax.jit
def _scored(filters: Packed, batches: Batches) -> tuple[Float[Array, ""], list[Array], Array]:
    models = [filter.model for filter in filters.unpack()]
    parts = batches.map(lambda i: Partial(score, models[i]))

    cost = -jnp.stack([value.sum() for value, _, _ in parts]).sum()
    slopes = jax.tree.map(lambda one, many: -many.reshape(-1, *one.shape).sum(0), models, [part[1] for part in parts])
    return cost, jax.tree.leaves(slopes), jnp.stack([trusted.all() for _, _, trusted in parts]).all()


@hastily
def _pulled(build: Program, theta: Array, cost: Array, slopes: list[Array]) -> tuple[Array, Array]:
    def differentiable(theta: Array) -> tuple[list[Array], Array]:
        filters, known, *_ = build(theta)
        return list(filter(eqx.is_inexact_array, filters.arrays)), known

    (_, known), pullback = jax.vjp(differentiable, theta)
    return known + cost, pullback((slopes, jnp.ones_like(known)))[0]
