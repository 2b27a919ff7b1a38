"""The Kalman filter (Kalman, 1960)."""

from jkf.filters.gaussian import GaussianFilter


class KalmanFilter(GaussianFilter):
    """The exact filter for a linear model, in discrete or continuous time.

    `square_root=True` carries the covariance as `L diag(d) Lᵀ` factors, which doubles the digits that an
    ill-conditioned problem keeps. `gate` skips a channel that is more than that many standard deviations off.
    """

    def __check_init__(self) -> None:
        if not self.model.linear:
            raise TypeError("model is nonlinear: use ExtendedKalmanFilter or UnscentedKalmanFilter.")
