"""The state of a strapdown navigator."""

from jkf.models.manifolds.product import Product
from jkf.models.manifolds.rotations import SO3

STATE = Product(position=3, velocity=3, attitude=SO3(), force_bias=3, rate_bias=3)
"""Position and velocity are in world axes. The biases are what the accelerometer and the gyro read too much."""
