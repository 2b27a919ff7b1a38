"""Which errors of the initial state the outputs along a path can see.

With the transition's Jacobians `A` and the measurement's `C` along the path, the observability matrix stacks

    C[0],    C[1] A[0],    C[2] A[1] A[0],    ...

It is reduced to a triangle as it grows, and never squared, so that small singular values keep their digits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import dot
from jkf.core.tolerances import CANCELLED
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.default import as_filter
from jkf.filters.functions import require_gaussian
from jkf.filters.gaussian import GaussianFilter
from jkf.models.base import Model, checked_outputs, space_of
from jkf.runtime.data.arrays import Numbers, device, finite, shape_error
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import is_traced

_SHOWN = 0.005  # of a direction's largest entry: the least that is printed


class Observability(NamedTuple):
    """Printed, it names the directions that the path cannot see.

    Attributes:
        singular_values: of the observability matrix, the largest first. They depend on the units of states and outputs.
        directions: row `i` is the error of the initial state, of length one, that belongs to `singular_values[i]`.
        rank: how many singular values are more than rounding error.
        names: those of the errors.
    """

    singular_values: Float[np.ndarray, " dim"]
    directions: Float[np.ndarray, "dim dim"]
    rank: int
    names: tuple[str, ...]

    @property
    def unseen(self) -> Float[np.ndarray, "k dim"]:
        """The directions that leave the outputs as they are."""
        return self.directions[self.rank :]

    def __repr__(self) -> str:
        lines = [f"The path sees {self.rank} of {len(self.names)} directions."]
        if len(self.unseen):
            lines += ["It cannot see:", *(f"  {self._describe(row)}" for row in _separated(self.unseen))]
        if self.rank:
            share = self.singular_values[self.rank - 1] / self.singular_values[0]
            weakest = self._describe(self.directions[self.rank - 1])
            lines += [f"The one that it sees least, at {share:.1e} of the best:", f"  {weakest}"]
        return "\n".join(lines)

    def _describe(self, direction: Float[np.ndarray, " dim"]) -> str:
        order = np.argsort(-np.abs(direction), kind="stable")
        weights = direction / direction[order[0]]
        others = [i for i in order[1:] if abs(weights[i]) >= _SHOWN]
        terms = [f" {'+' if weights[i] > 0 else '-'} {abs(weights[i]):.3g} {self.names[i]}" for i in others]
        return self.names[order[0]] + "".join(terms)


def _separated(directions: Float[np.ndarray, "k dim"]) -> Float[np.ndarray, "k dim"]:
    """A basis of the same space in which each direction has an error that the others lack, so that it can be read."""
    from scipy.linalg import qr

    pivots = np.sort(qr(directions, mode="r", pivoting=True)[1][: len(directions)])
    return np.linalg.solve(directions[:, pivots], directions)


def observability(
    model: Model | Filter, x: Numbers, u: Numbers = None, t: Numbers = None, *, sensors: Sequence[str] | None = None
) -> Observability:
    """Find the errors of the initial state that the outputs along a path cannot show.

    Every output counts as read at every sample, without noise. Use a path without noise too, since the jitter of an
    estimated path passes for motion, and makes every direction weakly observable.

    Args:
        model: a model, or a filter that holds one.
        x: the states along the path, of shape `(T, size)`. Or one state, from which the model runs without noise.
        u, t: the inputs and the times along the path.
        sensors: the names of those to use. By default all are.

    Returns:
        The `singular_values`, `directions`, `rank` and `unseen` directions. Printed, it names the unseen ones.
    """
    filter = require_gaussian("observability", as_filter(model))
    path = finite("x", x, "give the whole state")
    if is_traced((filter, path, u, t)):
        raise TypeError("observability decides a rank, so it cannot run under jit, vmap or grad. Call it outside.")
    size = filter.model.states or path.shape[-1]
    given = [part for part in (u, t) if part is not None]
    if size == 1 and path.ndim == 1 and len(path) > 1:
        path = path[:, None]
    path = np.atleast_1d(path)
    if path.ndim > 2 or path.shape[-1] != size:
        raise shape_error("x", path.shape, f"(T, {size}) or ({size},)", "give the states of a path, or its first")
    space = space_of(filter.model, np.zeros(size))  # type: ignore[arg-type]
    space.check_states("x", path)
    steps = len(given[0]) if given else space.dim
    if path.ndim == 2:
        steps = len(path)

    record = driver.record_for(filter, None, np.zeros(steps), u, t)
    driver.check_data(filter, None, record.y, record.t)
    used = _used_outputs(filter.model, record.shapes(), sensors)
    record = replaced(record, y=device(np.full((steps, len(used)), np.nan)))
    triangle = np.asarray(_reduced_matrix(filter, record, device(path), used), float)
    if not np.isfinite(triangle).all():
        raise ValueError("the model's Jacobians are not finite along this path, or overflow. Try a shorter path.")
    _, singular_values, directions = np.linalg.svd(triangle)
    rank = int((singular_values > CANCELLED() * singular_values[0]).sum())
    return Observability(singular_values, directions, rank, tuple(space.name_errors("x")))


def _used_outputs(model: Any, shapes: Sample, sensors: Sequence[str] | None) -> Bool[np.ndarray, " p"]:
    outputs = checked_outputs(model, shapes.u, shapes.t)
    if sensors is None:
        return np.ones(outputs, bool)
    known = () if model.find_sensors() is None else model.find_sensors().names
    if isinstance(sensors, str) or not len(sensors) or not set(sensors) <= set(known):
        raise ValueError(f"sensors is {sensors!r}, but must be a list of the model's sensors, which are {list(known)}.")
    layout = model.find_layout(shapes.u, shapes.t)
    return np.repeat([name in sensors for name in layout.names], layout.widths)


@compiled()
def _reduced_matrix(filter: GaussianFilter, record: Record, path: Array, used: Array) -> Float[Array, "dim dim"]:
    """The triangle `R` of the observability matrix's QR factorisation."""
    ready, state, samples = driver.prepare(filter, None, record.samples(), record)
    model = ready.model.allow_differences()
    samples = samples._replace(t=jnp.arange(len(record))) if samples.t is None else samples
    following = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), samples)

    def step(carry: tuple[Array, Array, Array], row: tuple[Any, Sample, Sample]) -> tuple[Any, None]:
        moved, product, triangle = carry
        given, sample, later = row
        x = moved if given is None else given
        C = jnp.where(used[:, None], model.measure(x, sample).matrix, 0)
        triangle = jnp.linalg.qr(jnp.concatenate([triangle, dot(C, product)]), mode="r")
        transition = model.move(x, sample, later)
        return (transition.mean, dot(transition.matrix, product), triangle), None

    dim = state.belief.dim
    first, rows = (path, None) if path.ndim == 1 else (path[0], path)
    return jax.lax.scan(step, (first, jnp.eye(dim), jnp.zeros((dim, dim))), (rows, samples, following))[0][2]
