"""What a fit minimises, summed over its records: its value, its gradient and its Gauss-Newton matrix.

The user's `build` stays outside the filter's compiled code. That code maps a model's arrays and the data to the
cost and its gradient in those arrays, so it depends on shapes alone, and an edit of `build` compiles only `build`.
Only a custom objective, or a class of the user's, is compiled together with `build`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered
from jaxtyping import Array, Bool, Float, Int

from jkf.filters.default import as_filter
from jkf.fitting.criterion import Criterion, SquaresPrior, as_scalar, unit_of
from jkf.fitting.space import Space
from jkf.likelihood import dispatch
from jkf.likelihood.batches import Batches
from jkf.likelihood.fisher import count_scatters, push_forward, sum_information
from jkf.likelihood.plain import LONG_RECORD
from jkf.likelihood.truth import AGAINST_TRUTH
from jkf.optimize.arrowhead import Arrowhead
from jkf.optimize.levenberg_marquardt import Quadratic
from jkf.runtime.data.arrays import SLACK
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import stage_user_code, user_code
from jkf.runtime.jit.fingerprints import transformation_depth
from jkf.runtime.jit.modules import Packed, Plain
from jkf.runtime.jit.programs import Program, call, call_unoptimised, jit_unoptimised
from jkf.runtime.jit.tracing import is_traced, namespace, tracing


class Objective(Plain):
    """The negative log-likelihood, a squared cost or the user's own cost, less the log of a prior.

    In its methods, `eager` promises that the call is not under `jit`, `vmap` or `grad`.
    """

    build: Program  # from coordinates to a `_Built`
    batches: Batches
    observations: Array
    expansion: "_Expansion | None"  # for Gauss-Newton
    kind: str = eqx.field(static=True)
    window: int = eqx.field(static=True)
    _per_record: bool = eqx.field(static=True)  # whether each record has a filter of its own
    _split: bool = eqx.field(static=True)  # whether the filters run outside `build`
    _fast_path: bool = eqx.field(static=True)
    _gradient_path: dispatch.GradientPath | None = eqx.field(static=True)

    def __init__(
        self,
        criterion: Criterion,
        build: Callable[[Any], Any],
        space: Space,
        batches: Batches,
        gauss_newton: bool = False,
        derivatives: int = 1,
        fast_path: bool = True,
    ):
        """`gauss_newton` also prepares `quadratic`. `derivatives` is the highest order that the optimiser may take."""
        self.batches = batches
        self.observations = batches.observed(truth=criterion.kind in AGAINST_TRUTH)
        self.kind = criterion.kind
        self.window = criterion.window(batches.longest())
        self._per_record = bool(space.records)
        self._fast_path = bool(fast_path) and dispatch.fast_path_allowed.get()

        depth = transformation_depth() + derivatives
        builder = _Builder(criterion, build, space, batches, depth - 1, self._fast_path)
        with dispatch.allow_fast_path(self._fast_path):
            self.build = Program(builder, space.origin(), depth=depth)
            window = None if self.kind == "likelihood" else self.window
            self.expansion = _Expansion(builder, window) if gauss_newton else None
        self._split = builder.split
        self._gradient_path = builder.gradient_path

    def __call__(self, theta: Float[Array, " size"]) -> Float[Array, ""]:
        built = call(self.build, theta)
        if not self._split:
            return built.known.value
        return built.known.value + dispatch.cost(built.filters, *self._kernel_arguments()).value

    def evaluate(self, theta: Float[Array, " size"], eager: bool = False) -> tuple[Array, Array, Any]:
        """The value, its gradient and a squared cost's terms."""
        built = self._built(theta, eager)
        pull_back = _pull_back(eager and self._split)
        one = np.ones((), theta.dtype)
        if not self._split:
            value, gradient = pull_back(self.build, theta, one, 0 * one, [])
            return value, gradient, built.known.terms
        if eager and self._gradient_path:
            log_likelihood, leaves, trusted = self._gradient_path.evaluate(
                built.filters, self.batches, self._per_record
            )
            value, gradient = pull_back(self.build, theta, -one, log_likelihood, leaves)  # queued before the wait
            if trusted:
                return value, gradient, None
        cost, leaves = dispatch.cost_and_gradient(built.filters, *self._kernel_arguments())
        value, gradient = pull_back(self.build, theta, one, cost.value, leaves)
        return value, gradient, cost.terms

    def find_path(self, theta: Float[Array, " size"]) -> str:
        """The name of the path by which `evaluate` gets its result at this point, as `Fit.path` describes it."""
        if not self._fast_path:
            return dispatch.Plain.name
        if self.kind == "custom":
            return "custom"
        objective = self
        if is_traced((self, theta)) and not tracing():  # Under `grad` alone, the search ran on concrete values.
            objective, theta = jax.lax.stop_gradient((self, theta))
        if is_traced((objective, theta)) or tracing():
            return " or ".join([*objective._compiled_sum_paths(), dispatch.Plain.name])
        return " and ".join(objective._fast_paths_at(theta)) or dispatch.Plain.name

    def _compiled_sum_paths(self) -> list[str]:
        if self.batches.longest() <= LONG_RECORD:
            return []
        built = self.build.shapes()
        if not self._split:
            return list(built.known.ran)
        return list(dispatch.cost_and_gradient.eval_shape(built.filters, *self._kernel_arguments())[0].ran)

    def _fast_paths_at(self, theta: Float[Array, " size"]) -> list[str]:
        path = self._gradient_path
        if path and not path.may_hand_over:
            return [path.name]
        if path and path.evaluate(self._built(theta, True).filters, self.batches, self._per_record).trusted:
            return [path.name]
        if self.batches.longest() <= LONG_RECORD:
            return []
        built = self._built(theta, True)
        cost = dispatch.cost_and_gradient(built.filters, *self._kernel_arguments())[0] if self._split else built.known
        return [name for name, ran in cost.ran.items() if ran]

    def has_valid_covariances(self, theta: Float[Array, " size"], eager: bool) -> Bool[Array, ""]:
        """Whether the model's covariances are positive semidefinite. The model cannot check them while it is traced."""
        covariances = self._built(theta, eager).covariances
        if is_traced(covariances):
            covariances = jax.lax.stop_gradient(covariances)
        xp = namespace(covariances)
        return xp.asarray([_is_semidefinite(xp.asarray(cov)) for cov in covariances] or True).all()

    def unit(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return unit_of(self.kind, value, namespace(self.observations).asarray(self.observations)).astype(value.dtype)

    def quadratic(self, theta: Float[Array, " size"], eager: bool) -> Quadratic:
        assert self.expansion is not None
        return self.expansion(theta, self.batches, eager)

    def blank_quadratic(self, theta: Float[Array, " size"]) -> Quadratic:
        assert self.expansion is not None
        return self.expansion.blank(theta)

    def arrowhead_order(self) -> Array:
        assert self.expansion is not None
        return self.expansion.order

    def lower(self) -> Iterator[Lowered]:
        """The filters' kernels for `evaluate`, which need not wait for `build` to compile."""
        if self._gradient_path:
            yield from self._gradient_path.lower(self.build.shapes().filters, self.batches, self._per_record)
        elif self._split:
            yield dispatch.cost_and_gradient.lower(self.build.shapes().filters, *self._kernel_arguments())

    def compile_pullback(self, theta: Float[Array, " size"]) -> None:
        """Compile the VJP of `build`, which `evaluate` needs only once the filter has compiled and run."""
        if self._split:
            one = np.ones((), theta.dtype)
            _pull_back(True)(self.build, theta, one, one, _floats(self._built(theta, True).filters))

    def _built(self, theta: Float[Array, " size"], eager: bool) -> "_Built":
        return call_unoptimised(eager and self._split)(self.build, theta)

    def _kernel_arguments(self) -> tuple[Batches, str, bool, bool]:
        return self.batches, self.kind, self._per_record, self._fast_path


@jit_unoptimised
def _pull_back(build: Program, theta: Array, sign: Array, value: Array, gradient: list[Array]) -> tuple[Array, Array]:
    """The objective and its gradient in `theta`, by the chain rule through `build`.

    The filters contribute `sign * value`, and `gradient` is that of `value` with respect to their arrays.
    """

    def differentiable(theta: Array) -> tuple[list[Array], Array]:
        built = build(theta)
        return _floats(built.filters), built.known.value

    (_, known), pullback = jax.vjp(differentiable, theta)
    cotangents = [sign.astype(leaf.dtype) * leaf for leaf in gradient]  # A user's function may hold a float32 array.
    return known + sign * value, pullback((cotangents, jnp.ones_like(known)))[0]


def _floats(filters: Packed) -> list[Array]:
    return list(filter(eqx.is_inexact_array, filters.arrays))


def _is_semidefinite(cov: Any) -> Bool[Array, ""]:
    if cov.ndim < 2:
        return (cov >= 0).all()
    xp = namespace(cov)
    scale = xp.sqrt(xp.abs(xp.diagonal(cov, axis1=-2, axis2=-1)))
    largest = scale.max(-1, keepdims=True)
    scale = xp.maximum(scale, SLACK * largest) + (largest == 0)
    return xp.linalg.eigvalsh(xp.nan_to_num(cov / scale[..., None] / scale[..., None, :])).min() >= -SLACK


class _Built(NamedTuple):
    filters: Packed  # those that are left to run, one for each batch
    known: dispatch.Sum  # the rest of the cost
    covariances: list[Array]


@dataclasses.dataclass
class _Builder:
    """From coordinates to a `_Built`. It is traced once for each objective, which also settles its last two fields."""

    criterion: Criterion
    build: Callable[[Any], Any]
    space: Space
    batches: Batches
    depth: float  # of the transformations around a filter
    fast_path: bool
    split: bool = False
    gradient_path: dispatch.GradientPath | None = None

    def __call__(self, theta: Array) -> _Built:
        kind = self.criterion.kind
        params = self.space.at(theta)
        known = dispatch.Sum(self.negative_log_prior(theta), None, {})
        model = self.model(params, 0)
        covariances = self.covariances(params, model)
        if kind == "custom":
            cost = dispatch.Sum(self.custom_cost(params, model), None, {})
        else:
            filters = self.filters(params, model)
            if not user_code(filters):
                self.split = True
                filter = self.criterion.filter(model)
                self.gradient_path = dispatch.choose_gradient_path(filter, self.batches, kind, self.fast_path)
                return _Built(Packed(filters), known, covariances)
            cost = dispatch.sum_costs(filters, self.batches, kind, bool(self.space.records), self.fast_path)
        return _Built(Packed(None), cost._replace(value=known.value + cost.value), covariances)

    def model(self, params: Any, record: Any) -> Any:
        return self.build(self.space.of_record(params, record))

    def negative_log_prior(self, theta: Array) -> Float[Array, ""]:
        prior = self.criterion.prior
        return jnp.zeros(()) if prior is None else -as_scalar("prior", prior(self.space.at(theta)))

    def prior_cost_near(self, theta: Array) -> Callable[[Array], Array]:
        """`negative_log_prior`, with the residuals of a `SquaresPrior` linearised here."""
        prior = self.criterion.prior
        if not isinstance(prior, SquaresPrior):
            return self.negative_log_prior
        residuals, derivative = jax.linearize(lambda x: prior.residuals(self.space.at(x)), theta)
        return lambda x: -prior(self.space.at(x), residuals + derivative(x - theta))

    def covariances(self, params: Any, shared: Any) -> list[Array]:
        def of(built: Any) -> list[Array]:
            return [cov for model in as_filter(built).list_models() for cov in model.list_covariances()]

        def of_record(i: Any) -> list[Array]:
            # Variances become matrices of one entry, since a stack of vectors would pass for a matrix.
            return [cov if cov.ndim >= 2 else cov[..., None, None] for cov in of(self.model(params, i))]

        return jax.vmap(of_record)(np.arange(self.space.records)) if self.space.records else of(shared)

    def filters(self, params: Any, shared: Any) -> list[Any]:
        """One for each batch. `shared` is the model of all records, unless each has its own."""

        def filter_for(i: Any, shapes: Sample) -> Packed:
            model = self.model(params, i) if self.space.records else shared
            return Packed(stage_user_code(self.criterion.filter(model), shapes, self.depth))

        filters = []
        for members, shapes in zip(self.batches.members, self.batches.shapes(), strict=True):
            one = functools.partial(filter_for, shapes=shapes)
            packed = jax.vmap(one)(members) if self.space.records and members.ndim else one(members)
            filters.append(packed.unpack())
        return filters

    def custom_cost(self, params: Any, shared: Any) -> Float[Array, ""]:
        per_record = bool(self.space.records)

        def cost(owner: Any, record: Record) -> Float[Array, ""]:
            return self.criterion.custom_cost(self.model(params, owner) if per_record else owner, record)

        owners = self.batches.members if per_record else [shared] * len(self.batches.members)
        return sum(part.sum() for part in self.batches.map(cost, owners, per_record))  # type: ignore[return-value]


class _Layout(NamedTuple):
    """The sizes of an `Arrowhead`, and what else the sums of an `_Expansion` depend on."""

    shared: int  # coordinates
    records: int
    each: int  # coordinates of each record
    per_record: bool
    window: int | None  # of a squared cost


class _Expansion(Plain):
    """The objective as a `Quadratic`, whose coordinates are those of the space in the `order` of an `Arrowhead`.

    One tangent moves a coordinate of every record at once, since no record sees another's. The tangents are
    therefore as many for a thousand records as for one.
    """

    program: Program
    order: Int[Array, " size"]
    layout: _Layout = eqx.field(static=True)
    split: bool = eqx.field(static=True)

    def __init__(self, builder: _Builder, window: int | None):
        space = builder.space
        batches = builder.batches
        shared, of_records = space.columns()
        if space.records:
            of_records = of_records[np.hstack(batches.members)]
        records, each = of_records.shape
        self.order = order = np.concatenate([shared, of_records.ravel()])  # type: ignore[assignment]
        self.layout = layout = _Layout(len(shared), records, each, bool(space.records), window)
        self.split = builder.split
        directions = np.zeros((len(shared) + each, space.size), space.origin().dtype)
        directions[np.arange(len(shared)), shared] = 1
        directions[len(shared) + np.arange(each), of_records] = 1

        def filters_at(theta: Array) -> list[Any]:
            params = space.at(theta)
            return builder.filters(params, None if space.records else builder.build(params))

        def program(theta: Array) -> Any:
            filters, tangents = push_forward(filters_at, (directions,), theta)
            if space.records:  # A stack of records comes first, and the directions second.
                tangents = [
                    jax.tree.map(lambda leaf, axis=members.ndim: jnp.moveaxis(leaf, 0, axis), part)
                    for part, members in zip(tangents, batches.members, strict=True)
                ]
            prior = None
            if builder.criterion.prior is not None:
                prior = _expand_prior(builder.prior_cost_near(theta), theta, directions, order, layout)
            pairs = Packed(list(zip(filters, tangents, strict=True)))
            return (pairs, prior) if builder.split else _sum_quadratics(pairs, prior, batches, layout)

        self.program = Program(program, space.origin())

    def __call__(self, theta: Float[Array, " size"], batches: Batches, eager: bool) -> Quadratic:
        if not self.split:
            return call(self.program, theta)
        return _quadratic_kernel(*call_unoptimised(eager)(self.program, theta), batches, self.layout)

    def blank(self, like: Float[Array, " size"]) -> Quadratic:
        shared, records, each, _, window = self.layout
        zeros: Any = Arrowhead.of(np.zeros((records, shared + each, shared + each), like.dtype), shared)
        gradient: Any = np.zeros(len(like), like.dtype)
        return Quadratic(like.dtype.type(np.inf), gradient, zeros, (zeros,) * count_scatters(window))


def _expand_prior(cost: Callable[[Array], Array], theta: Array, directions: Any, order: Any, layout: Any) -> Quadratic:
    """The prior's term, with its exact Hessian."""
    shared, records, each, *_ = layout
    (value, gradient), (_, hessian) = push_forward(jax.value_and_grad(cost), (directions,), theta)
    hessian = hessian[:, order]
    columns = hessian[:, shared:].T.reshape(records, each, shared + each)
    matrix = Arrowhead(hessian[:shared, :shared], columns[..., :shared], columns[..., shared:])
    return Quadratic(value, gradient[order], matrix)


def _sum_quadratics(pairs: Packed, prior: Quadratic | None, batches: Batches, layout: _Layout) -> Quadratic:
    """`pairs` holds a filter and its tangents for each batch."""
    shared = layout.shared
    parts = batches.map(
        lambda pair, record: sum_information(pair[0], pair[1], record, layout.window), pairs.unpack(), layout.per_record
    )
    rows = [part if part.value.ndim else jax.tree.map(lambda leaf: leaf[None], part) for part in parts]
    total = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *rows)
    if not layout.per_record:
        total = jax.tree.map(lambda leaf: leaf.sum(0, keepdims=True), total)
    gradient = jnp.concatenate([total.grad[:, :shared].sum(0), total.grad[:, shared:].ravel()])
    quadratic = Quadratic(total.value.sum(), gradient, Arrowhead.of(total.information, shared))
    if prior is not None:
        quadratic = jax.tree.map(jnp.add, quadratic, prior)
    return quadratic._replace(scatter=tuple(Arrowhead.of(part, shared) for part in total.scatter))


_quadratic_kernel = jax.jit(_sum_quadratics, static_argnums=3)
