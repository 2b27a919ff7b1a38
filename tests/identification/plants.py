"""Records of known plants, made without jkf."""

import numpy as np
from scipy import signal


def held_response(numerator, denominator, delay, u, t):
    """From rest at an input of zero, as a sum of step responses in closed form. The poles must be distinct."""
    integrates = denominator[-1] == 0
    residues, poles, _ = signal.residue(numerator, np.append(denominator, 0))
    changes = np.diff(u, prepend=0)
    since = t[:, None] - t[changes != 0] - delay
    powers = np.zeros(len(poles))
    if integrates:  # The second residue at zero belongs to 1 / s².
        powers[np.flatnonzero(np.abs(poles) < 1e-9)[1]] = 1
    terms = zip(residues, poles, powers, strict=True)
    steps = sum((residue * since**power * np.exp(pole * since.clip(0))).real for residue, pole, power in terms)
    return (steps * (since >= -1e-12)) @ changes[changes != 0]


def binary(rng, samples, hold):
    return np.sign(rng.normal(size=samples)).repeat(hold)[:samples]


def lag_of_gain_two(u):
    """0.2 / (z − 0.9), from the steady state at the first input."""
    return signal.lfilter([0, 0.2], [1, -0.9], u - u[0]) + 2 * u[0]
