"""The measurement update in information form (Anderson and Moore, 1979, section 6.3)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jkf.core.algebra import as_matrix, dot, invert, ldl, reciprocal, select
from jkf.core.gaussian import Affine, Belief
from jkf.core.update import Update, condition, log_density, masked
from jkf.filters.gaussian import GaussianFilter
from jkf.models.base import Model


class InformationFilter(GaussianFilter):
    """The Kalman filter that adds `Cᵀ R⁻¹ C` to the predicted `P⁻¹`, all outputs at once.

    It suits many more outputs than states. A step at which `P` or `R` has no inverse, or the state is still
    diffuse, takes the ordinary update, so the results are those of `KalmanFilter` on every model.
    """

    def __init__(self, model: Model):
        super().__init__(model)

    def condition(self, prior: Belief, measurement: Affine, innovation: Array, observed: Array) -> Update:
        _, C, R = masked(measurement, observed)
        if R.ndim == 1:
            variances, weights = R, reciprocal(R, R > 0)
            weighted, R_inverse = C.T * weights, as_matrix(weights, len(R))
            squares = dot(weights, innovation**2)
        else:
            noise = ldl(R)
            variances, R_inverse = noise.d, invert(noise)
            weighted = dot(C.T, R_inverse)
            squares = dot(innovation, dot(R_inverse, innovation))
        spread = ldl(prior.P)
        regular = (spread.d > 0).all() & ((variances > 0) == observed).all() & ~prior.is_diffuse

        def add_information() -> Update:
            # Under vmap both branches run, and this one must stay finite where it is not wanted.
            safe = select(regular, spread, ldl(jnp.eye(len(prior.mean))))
            information = ldl(invert(safe) + dot(weighted, C))
            P = invert(information)
            gain = dot(P, weighted)
            shift = dot(gain, innovation)
            log_det = jnp.log(safe.d * information.d).sum() + jnp.log(jnp.where(variances > 0, variances, 1)).sum()
            log_likelihood = log_density(squares - dot(dot(weighted, innovation), shift), log_det, observed.sum())
            precision = R_inverse - dot(weighted.T, gain)
            return Update(Belief(prior.mean + shift, P, prior.diffuse), gain, precision, log_likelihood)

        return jax.lax.cond(regular, add_information, lambda: condition(prior, measurement, innovation, observed))
