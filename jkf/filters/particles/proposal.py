"""How the particles move to a sample, and what that does to their weights.

The state transition takes particle `i` to a Gaussian kernel `N(mᵢ, Q)`, which has the density `fᵢ`. The new
particle is drawn in one of two ways, and its weight `wᵢ` is multiplied as shown:

    bootstrap:   from fᵢ,                                      times p(y | x)
    optimal:     from fᵢ after a Kalman update with y,         times N(y − C mᵢ; 0, C Q Cᵀ + R)

The optimal proposal (Doucet, Godsill and Andrieu, 2000) serves where the output is linear and Gaussian.

The gradient follows Fisher's identity: the score is the posterior mean of the derivative of the joint log-density of
states and outputs. The tangent of each log-weight is its particle's estimate of that score. Where the noises have
densities, the new particle `x` has its gradient stopped, and its log-weight gets the derivative of

    log Σⱼ wⱼ fⱼ(x) + log p(y | x),   summed over its own ancestor and a few random others.

Along single ancestral paths the variance would grow with the square of the record's length. The others prevent that
(Olsson and Westerborn, 2017). Where a noise has no density, or on a manifold, the gradient is that of the
reparameterised draws instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jkf.core.algebra import as_matrix, cholesky, dot, ldl, sandwich
from jkf.core.channels import masked
from jkf.core.gaussian import Affine, Belief
from jkf.core.mixture import average, normalise
from jkf.core.update import condition
from jkf.filters.particles.densities import measure, noise_log_density, output_log_density
from jkf.filters.particles.resampling import with_derivative_of
from jkf.models.base import Model, innovation, space_of
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.mapping import is_constant

_OTHER_ANCESTORS = 3
_NEGLIGIBLE = 1e-4  # of the particles' variance: a process noise so small is taken to have no density


class Kernels(NamedTuple):
    """The transition kernel of each ancestor: the Gaussian from which its new particle is drawn."""

    means: Float[Array, "N size"]
    noise: Float[Array, "*N dim dim"]  # one for all, unless it depends on the state
    log_weights: Float[Array, " N"]

    def map(self, function: Callable[..., Any], *per_particle: Any) -> Any:
        """`function(mean, noise, *per_particle)` for each."""
        axes = (0, 0 if self.noise.ndim == 3 else None, *[0] * len(per_particle))
        return jax.vmap(function, axes)(self.means, self.noise, *per_particle)

    def take(self, indexes: Int[Array, " count"]) -> "Kernels":
        noise = self.noise[indexes] if self.noise.ndim == 3 else self.noise
        return Kernels(self.means[indexes], noise, self.log_weights[indexes])

    def least_pivots(self) -> Float[Array, " dim"]:
        """Each state's least noise variance, given the noise of the states before it. A density needs all > 0."""
        return self.map(lambda _, noise: ldl(jax.lax.stop_gradient(noise)).d).min(0)

    def log_backward_weights(
        self, model: Model, x: Float[Array, "N size"], has_density: Bool[Array, ""]
    ) -> Float[Array, " N"]:
        """`log wⱼ fⱼ(xⱼ)` for each kernel `j`. Without a density it is a finite placeholder."""
        dim = self.noise.shape[-1]

        def log_density(mean: Array, noise: Array, x: Array) -> Array:
            usable = jnp.where(has_density, noise, jnp.eye(dim))
            return noise_log_density(space_of(model, x).minus(x, mean), usable, jnp.ones(dim, bool))

        return self.log_weights + self.map(log_density, x)


def draw_from_prior(model: Model, kernels: Kernels, normal: Float[Array, "N dim"]) -> Float[Array, "N size"]:
    def draw(mean: Array, noise: Array, normal: Array) -> Array:
        return space_of(model, mean).plus(mean, _draw_noise(noise, normal))

    return kernels.map(draw, normal)


def _draw_noise(cov: Float[Array, "dim dim"], normal: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """Over many particles this is one large product, for which `matmul` is faster than `dot`."""
    return jnp.matmul(cholesky(cov), normal, precision="highest")


def propose(
    model: Model, kernels: Kernels, sample: Sample, normal: Float[Array, "N dim"], key: PRNGKeyArray
) -> tuple[Float[Array, "N size"], Float[Array, " N"]]:
    """The new particles, and their log-weights, whose weights sum to the estimate of the sample's likelihood."""
    is_optimal = has_linear_output(model, kernels.means[0], sample)
    if is_optimal:
        particles, increments = kernels.map(lambda *own: _draw_given_output(model, sample, *own), normal)
    else:
        particles = draw_from_prior(model, kernels, normal)
        increments = _weigh(model, particles, sample)
    log_weights = kernels.log_weights + increments
    if model.find_manifold() is not None:
        return particles, log_weights

    is_held = _has_density(kernels)
    if is_optimal:
        is_held &= jnp.isfinite(jax.lax.stop_gradient(output_log_density(model, particles[0], sample)))
    held = jax.lax.stop_gradient(particles)
    by_density = _sum_over_ancestors(model, kernels, held, is_held, key) + _weigh(model, held, sample)
    particles = with_derivative_of(jnp.where(is_held, held, particles), particles)
    return particles, with_derivative_of(jnp.where(is_held, by_density, log_weights), log_weights)


def has_linear_output(model: Model, x: Float[Array, " n"], sample: Sample) -> bool:
    """Whether the noise is Gaussian, and neither it nor the output's Jacobian depends on the state."""
    sensors = model.find_sensors()
    if model.find_observation() is not None or model.find_manifold() is not None:
        return False
    if sensors is not None and any(sensor.dof is not None for sensor in sensors.members):
        return False
    if model.linear:
        return True

    return not model.wraps_outputs() and is_constant(lambda x: model.measure(x, sample)[1:], x)


def _weigh(model: Model, particles: Float[Array, "N size"], sample: Sample) -> Float[Array, " N"]:
    return jax.vmap(lambda x: output_log_density(model, x, sample))(particles)


def _draw_given_output(model: Model, sample: Sample, mean: Array, Q: Array, normal: Array) -> tuple[Array, Array]:
    """One particle from the optimal proposal, and the log of the factor for its weight."""
    z, observed = innovation(model, sample.y, measure(model, mean, sample).mean)
    _, C, R = masked(model.measure(mean, sample), observed)
    zero = jnp.zeros(len(z))
    update = condition(Belief(jnp.zeros(len(Q)), Q), Affine(zero, C, R), zero, observed)
    error = dot(update.gain, z) + _draw_noise(update.belief.P, normal)
    increment = noise_log_density(z, sandwich(C, Q) + as_matrix(R, len(z)), observed)
    if not model.linear:
        # An `h` with steps, such as a rounding, has a constant Jacobian too. This keeps its weights right.
        correction = output_log_density(model, mean + error, sample) - noise_log_density(z - dot(C, error), R, observed)
        increment += jnp.where(jnp.isnan(noise_log_density(zero, R, observed)), 0, correction)
    return mean + error, increment


def _has_density(kernels: Kernels) -> Bool[Array, ""]:
    means, _, log_weights = jax.lax.stop_gradient(kernels)
    weights = jnp.exp(log_weights)
    variances = average(weights, (means - average(weights, means)) ** 2)
    return (kernels.least_pivots() > _NEGLIGIBLE * variances).all()


def _sum_over_ancestors(
    model: Model, kernels: Kernels, particles: Array, has_density: Bool[Array, ""], key: PRNGKeyArray
) -> Float[Array, " N"]:
    """`log Σⱼ wⱼ fⱼ(x)` for each particle `x`."""
    N = len(particles)
    shifts = jax.random.randint(key, (_OTHER_ANCESTORS,), 0, N)

    def shifted(shift: Array) -> Kernels:
        means, noise, log_weights = kernels
        noise = jnp.roll(noise, shift, 0) if noise.ndim == 3 else noise
        return Kernels(jnp.roll(means, shift, 0), noise, jnp.roll(log_weights, shift))

    candidates = [kernels, *map(shifted, shifts)]
    return normalise(
        jnp.stack([candidate.log_backward_weights(model, particles, has_density) for candidate in candidates])
    )[1]
