"""Latitude, longitude and height as metres in a local frame."""

from typing import Any

import numpy as np
from jaxtyping import Float

_RADIUS = 6378137.0  # of the equator in WGS 84, in metres
_FLATTENING = 1 / 298.257223563


def east_north_up(latitude: Any, longitude: Any, height: Any, origin: Any = None) -> Float[np.ndarray, "N 3"]:
    """Convert WGS 84 coordinates to metres in the plane that touches the Earth at an origin.

    Args:
        latitude, longitude: in degrees, each of shape `(N,)`, with NaN for a missing fix.
        height: in metres, of the same shape.
        origin: its latitude, longitude and height. By default it is the first complete fix, so pass it if you
            convert several logs.

    Returns:
        East, north and up, of shape `(N, 3)`.
    """
    columns = [np.atleast_1d(np.asarray(column, float)) for column in (latitude, longitude, height)]
    if columns[0].ndim != 1 or len({column.shape for column in columns}) > 1:
        raise ValueError("latitude, longitude and height must each have the shape (N,). Pass three columns of a log.")
    fixes = np.column_stack(columns)
    origin = fixes[np.isnan(fixes).any(1).argmin()] if origin is None else np.asarray(origin, float)
    if origin.shape != (3,) or not np.isfinite(origin).all():
        raise ValueError(f"the origin is {origin}, but must be a latitude, a longitude and a height. Pass origin.")
    if (np.abs(np.append(fixes[:, 0], origin[0])) > 90).any():
        raise ValueError("a latitude lies beyond 90°. Pass decimal degrees, with the latitude first.")

    up = _normal(origin)
    east = np.array([-np.sin(np.radians(origin[1])), np.cos(np.radians(origin[1])), 0])
    return (_earth_centred(fixes) - _earth_centred(origin)) @ np.column_stack([east, np.cross(up, east), up])


def _normal(fixes: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3"]:
    latitude = np.radians(fixes[..., 0])
    longitude = np.radians(fixes[..., 1])
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


def _earth_centred(fixes: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3"]:
    normal = _normal(fixes)
    squared_eccentricity = _FLATTENING * (2 - _FLATTENING)
    radius = _RADIUS / np.sqrt(1 - squared_eccentricity * normal[..., 2:] ** 2)
    return normal * (radius * np.array([1, 1, 1 - squared_eccentricity]) + fixes[..., 2:])
