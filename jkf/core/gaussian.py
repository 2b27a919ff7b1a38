"""Gaussians, and what a noisy affine map does to them."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import (
    SMALL,
    Factor,
    as_matrix,
    cholesky,
    compress,
    diagonal,
    dot,
    exact_dot,
    ldl,
    root,
    symmetric,
    symmetric_by_construction,
)
from jkf.runtime.data.arrays import Numbers, check_level, covariance, finite, float_type, shape_error, vector
from jkf.runtime.data.labels import attach, attached
from jkf.runtime.jit.modules import Module, replaced
from jkf.runtime.jit.promotion import standard_promotion

_ONE_NUMBER = "one number"  # a note on a Gaussian whose covariance therefore suits any number of errors


class Gaussian(Module):
    """A normal distribution.

    Args:
        mean: a vector, or a number for one state.
        cov: a matrix, its diagonal, or one number (times the identity). It may be singular. For a state on a
            manifold it is over the errors, which may be fewer than the entries of `mean`.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "dim dim"]

    def __init__(self, mean: Numbers, cov: Numbers):
        self.mean = vector("mean", mean, None, "state")
        given = finite("cov", cov)
        side = min(given.shape[-1], len(self.mean)) if given.ndim else len(self.mean)
        self.cov = covariance("cov", given, side or len(self.mean), varying=False, dense=True)
        if not given.ndim:
            attach(self, _ONE_NUMBER)


def normal_quantile(level: float) -> float:
    """The half-width, in standard deviations, of the central interval with this probability."""
    return NormalDist().inv_cdf((1 + check_level(level)) / 2)


def over_errors(name: str, prior: Gaussian, dim: int | None = None) -> Gaussian:
    """The prior, if its covariance is over so many errors. By default there is one for each entry of the mean."""
    wanted = len(prior.mean) if dim is None else dim
    if len(prior.cov) == wanted:
        return prior
    if attached(prior) == _ONE_NUMBER:
        return replaced(prior, cov=prior.cov[:wanted, :wanted])
    remedy = f"it is over the manifold's errors, and not over the stored numbers, so give {wanted} variances"
    if dim is None:
        remedy = f"its mean has {wanted} entries. Only on a manifold may the errors be fewer"
    raise shape_error(f"{name}'s cov", prior.cov.shape, (wanted, wanted), remedy)


class Evidence(NamedTuple):
    """What the samples so far have said about the `m` diffuse unknowns δ. `core/diffuse.py` gathers it."""

    rows: Float[Array, "m m+1"]  # equations rows · [δ, −1] = 0, each with noise of variance one
    remainder: Float[Array, "m+1 m+1"]  # the squares of the equations that compressing to m rows has left over
    scale: Float[Array, " m"]  # of the terms that went into each column, against which rounding is judged
    reach: Float[Array, " n"]  # the most that the outputs have weighed each state, or are expected to
    estimate: Float[Array, " m"]
    root: Float[Array, "m m"]  # of the estimate's covariance
    unseen: Float[Array, "m m"]  # orthonormal or zero columns: the directions that are still unknown
    log_likelihood: Float[Array, ""]  # that δ accounts for

    @classmethod
    def none(cls, n: int, m: int) -> "Evidence":
        shapes = (m, m + 1), (m + 1, m + 1), m, n, m, (m, m), (m, m), ()
        zeros = cls._make(np.zeros(shape, float_type()) for shape in shapes)
        return zeros._replace(unseen=np.eye(m, dtype=float_type()))  # type: ignore[arg-type]


class Belief(NamedTuple):
    """What a filter knows of the state: it is `N(mean + diffuse δ, spread)`, and of δ it has only the `evidence`.

    `spread` is the covariance, dense or factored. Without evidence, the belief is the limit of
    `N(mean, spread + κ diffuse diffuseᵀ)` as κ grows.
    """

    mean: Float[Array, " n"]
    spread: Float[Array, "n n"] | Factor
    diffuse: Float[Array, "n m"] | None = None
    evidence: Evidence | None = None

    @property
    def P(self) -> Float[Array, "n n"]:
        """The covariance for a known δ."""
        return self.spread.dense() if isinstance(self.spread, Factor) else symmetric(self.spread)

    @property
    def cov(self) -> Float[Array, "n n"]:
        """The covariance, as a `Gaussian` has one. It is infinite where the state is still diffuse."""
        return self.moments()[1]

    @property
    def variances(self) -> Float[Array, " n"]:
        """The diagonal of `P`, as a size to judge rounding by, and so without derivatives."""
        cov = jax.lax.stop_gradient(self.spread)
        if isinstance(cov, Factor):
            return dot(cov.L**2, cov.d)
        return diagonal(cov) if len(cov) <= SMALL else jnp.diagonal(cov)

    @property
    def dim(self) -> int:
        """The number of errors. On a manifold, the mean may have more entries."""
        return len(self.spread.L if isinstance(self.spread, Factor) else self.spread)

    @property
    def errors(self) -> "Belief":
        """The belief about the error around the mean."""
        return self._replace(mean=jnp.zeros(self.dim))

    @property
    def is_diffuse(self) -> Bool[Array, ""]:
        return jnp.zeros((), bool) if self.diffuse is None else (self.diffuse != 0).any()

    @property
    def marginal(self) -> "Belief":
        """The same belief, with the evidence folded into the mean and the covariance."""
        if self.evidence is None or self.diffuse is None:
            return self
        added = Factor(dot(self.diffuse, self.evidence.root), jnp.ones(len(self.evidence.root)))
        cov = compress(self.spread, added) if isinstance(self.spread, Factor) else self.spread + added.dense()
        mean = self.mean + dot(self.diffuse, self.evidence.estimate)
        return Belief(mean, cov, exact_dot(self.diffuse, self.evidence.unseen))

    def moments(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The mean and the covariance, which is infinite where the state is still diffuse."""
        if self.diffuse is None:
            return self.mean, self.P
        mean, P, diffuse, _ = self._replace(spread=self.P).marginal
        unbounded = jax.lax.stop_gradient(exact_dot(diffuse, diffuse.T))  # type: ignore[arg-type, union-attr]
        return mean, jnp.where(unbounded == 0, P, jnp.where(unbounded > 0, jnp.inf, -jnp.inf))  # type: ignore[arg-type]


def as_belief(prior: Gaussian | Belief) -> Belief:
    return Belief(prior.mean, prior.cov) if isinstance(prior, Gaussian) else prior


class Affine(NamedTuple):
    """The map `x ↦ mean + matrix (x − x̂) + noise` around a point x̂: one transition or one measurement.

    For a state on a manifold, `matrix` and `noise` are over its errors.

    Args:
        mean: the value at x̂.
        matrix: the Jacobian there.
        noise: a covariance: a matrix, or its diagonal where the channels are independent.
    """

    mean: Float[Array, " p"]
    matrix: Float[Array, "p n"]
    noise: Float[Array, "p p"] | Float[Array, " p"]

    def shifted(self, offset: Float[Array, " n"]) -> "Affine":
        """The same map around `x̂ + offset`."""
        return self._replace(mean=self.mean + dot(self.matrix, offset))

    def noise_factor(self) -> Factor:
        return ldl(self.noise) if self.noise.ndim == 2 else Factor(jnp.eye(len(self.noise)), self.noise)

    def draw(self, normal: Float[Array, " p"]) -> Float[Array, " p"]:
        """A random image of x̂, made from standard normal numbers."""
        return self.mean + self.draw_noise(normal)

    def draw_noise(self, normal: Float[Array, " p"]) -> Float[Array, " p"]:
        if self.noise.ndim == 1:
            return root(jnp.maximum(self.noise, 0)) * normal
        return dot(cholesky(self.noise), normal)


def propagate(belief: Belief, affine: Affine) -> Belief:
    """The belief about the image of the state under a map around its mean: `P ↦ A P Aᵀ + Q`."""
    A = affine.matrix
    cov = belief.spread
    if isinstance(cov, Factor):
        cov = compress(Factor(dot(A, cov.L), cov.d), affine.noise_factor())
    else:
        cov = _propagated_cov(A, cov, as_matrix(affine.noise, len(A)))
    diffuse = None if belief.diffuse is None else exact_dot(A, belief.diffuse)
    return Belief(affine.mean, cov, diffuse, belief.evidence)


@jax.custom_jvp
def _propagated_cov(A: Float[Array, "m n"], P: Float[Array, "n n"], Q: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return symmetric(symmetric_by_construction(dot(dot(A, P), A.T) + Q))


@_propagated_cov.defjvp
@standard_promotion
def _propagated_cov_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Knowing that `P` is symmetric spares a gradient one product in four, and half of what it stores."""
    A, P, _ = primals
    dA, dP, dQ = tangents
    return _propagated_cov(*primals), symmetric(dot(dot(A, dP) + 2 * dot(dA, P), A.T) + dQ)


def innovation_moments(
    prior: Belief, measurement: Affine, z: Float[Array, " p"]
) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """The innovation and its covariance, from `z`, which is the innovation around the prior's `mean`."""
    expected, V = propagate(prior._replace(spread=prior.P), measurement._replace(mean=jnp.zeros_like(z))).moments()
    return z - expected, V
