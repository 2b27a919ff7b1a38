"""The operating point of a transfer function: `offset` for outputs without an integrator, `balance` for the others."""

import numpy as np
from jaxtyping import Float

from jkf.fitting.constraints import Constraint
from jkf.identification.data.records import Data
from jkf.identification.transfer_function.form import TransferFunctionForm
from jkf.identification.transfer_function.parameters import Guess, free_where


def offset_params(
    guesses: list[list[Guess]], constants: Float[np.ndarray, " p"], form: TransferFunctionForm, data: Data
) -> dict[str, Constraint]:
    """The constraints of `offset` and `balance`, each only if some output has it.

    Args:
        guesses: by output and input.
        constants: each output's `Regression.constant`, fitted with the means removed.
    """
    u, y = np.split(data.means, [data.inputs])
    u_scales, y_scales = np.split(data.scales, [data.inputs])
    gains = np.array([[guess.gain for guess in row] for row in guesses])
    integrates = form.integrating.any(1)
    params = {}
    if not integrates.all():
        offsets = np.where(integrates, 0, y + constants - gains @ u)
        params["offset"] = free_where(~integrates, offsets, y_scales)
    if integrates.any():
        integrator_gains = np.where(integrates, (form.first_integrators * gains).sum(1), np.inf)
        balances = form.first_integrators @ u - constants / integrator_gains
        params["balance"] = free_where(integrates, balances, form.first_integrators @ u_scales)
    return params
