"""The Kalman filter. Its equations are in `gaussian.py`."""

from jkf.filters.gaussian import GaussianFilter
from jkf.models.base import Model
from jkf.runtime.data.arrays import Numbers


class KalmanFilter(GaussianFilter):
    """The exact filter for a linear model, in discrete or continuous time.

    Args:
        model: a linear model.
        square_root: carry the covariance as factors `L diag(d) Lᵀ`, which doubles the digits that an
            ill-conditioned problem keeps.
        gate: leave out a channel whose innovation is more than this many standard deviations.
        dof: make the measurement noise Student's t with these degrees of freedom, and with `R` as its squared
            scale, so that an outlier weighs little. One number, or one for each output.

    References:
        Kalman (1960).
    """

    def __init__(self, model: Model, square_root: bool = False, *, gate: Numbers = None, dof: Numbers = None):
        super().__init__(model, square_root, gate=gate, dof=dof)
        if not self.model.linear:
            raise TypeError("model is nonlinear: use ExtendedKalmanFilter or UnscentedKalmanFilter.")
