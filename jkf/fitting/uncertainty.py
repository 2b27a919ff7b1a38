"""From the curvature at a minimum to standard errors in the user's units."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from jkf.fitting.loop import Stop
from jkf.fitting.solve import Solution
from jkf.runtime.control import namespace

_INVOLVED = 1e-5  # of a parameter's square: the share in a flat direction from which the data do not fix it


class Uncertainty(NamedTuple):
    """For each entry of the parameters. `cov` is NaN where it would mislead, and None if it was not asked for."""

    cov: Any
    on_bound: Bool[Array, " entries"]
    unidentified: Bool[Array, " entries"]


def uncertainty(
    solution: Solution, hessian: Float[Array, "k k"], jacobian: Float[Array, "entries k"], scores: Any, wanted: bool
) -> Uncertainty:
    """The inverse observed information, or with the samples' `scores` along the axes the sandwich (White, 1982)."""
    xp, at = namespace(solution, hessian, jacobian, scores), solution.curvature
    # Away from a minimum the Hessian measures no uncertainty, and tells nothing of bounds.
    valid = solution.stop == int(Stop.CONVERGED)
    on_bound = valid & ((jacobian != 0) & solution.on_bound).any(1)

    # Shares are taken in units in which each coordinate alone has the curvature one.
    units = xp.sqrt(xp.where(at.own != 0, xp.abs(at.own), 1))
    flat = xp.where(at.curved | solution.on_bound, 0, at.axes / xp.linalg.norm(units[:, None] * at.axes, axis=0))
    unidentified = valid & ~on_bound & (((jacobian @ flat) ** 2).sum(1) > _INVOLVED * ((jacobian / units) ** 2).sum(1))
    if not wanted:
        return Uncertainty(None, on_bound, unidentified)

    scale = xp.sqrt(at.inverses())
    whitened = xp.where(
        at.curved[:, None] & at.curved, (hessian + hessian.T) / 2 * xp.outer(scale, scale), xp.eye(len(scale))
    )
    inverse = xp.linalg.inv(whitened) * xp.outer(scale, scale)
    loadings = jacobian @ at.axes
    cov = loadings @ (inverse if scores is None else inverse @ (scores @ scores.T) @ inverse) @ loadings.T
    void = ~valid | on_bound | unidentified
    return Uncertainty(xp.where(void[:, None] | void, xp.nan, cov), on_bound, unidentified)
