"""Changes to a finished fit, for a structure that has fitted an equivalent problem in place of the user's."""

from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np

from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options, run_fit
from jkf.fitting.result import Context, Fit, Form
from jkf.fitting.space import Space
from jkf.identification.data.records import Data
from jkf.likelihood.functions import log_likelihood, lower_log_likelihood
from jkf.models.initial import Diffuse
from jkf.runtime.data.arrays import on_device
from jkf.runtime.data.labels import Labels, attach
from jkf.runtime.data.record import Record, spacing
from jkf.runtime.jit.background import compile_in_background
from jkf.runtime.jit.modules import Packed, replaced
from jkf.runtime.warn import warn


def amended(fit: Fit, data: Data, **fields: Any) -> Fit:
    """A copy with other values in some fields, which remembers the records of `data`."""
    changed = replaced(fit, **fields)
    first = data.records[0]
    object.__setattr__(changed, "_context", Context(data.records, None, {}))
    attach(changed, Labels(first.labels.y, first.labels.u, interval=spacing(first), identified=True))
    return changed


def with_remarks(fit: Fit, data: Data, remarks: tuple[str, ...]) -> Fit:
    """Each is given as a warning now, and printed with the fit."""
    for remark in remarks:
        warn(f"In this fit, {remark}")
    return amended(fit, data, _remarks=fit._remarks + remarks) if remarks else fit


def fit_through(
    build: Any, records: list[Record], data: Data, form: Form, params: Any, criterion: Criterion, options: Options
) -> Fit:
    """Fit `build` to `records`, and return the model that `form` makes of the estimates, with its likelihood."""
    guessed = form(Space(params, len(records)).start())
    with compile_in_background(lower_log_likelihood(guessed, data.records[0])):
        fit = run_fit(build, params, records, criterion, options)
    return as_fit_of(form, fit, data)


def as_fit_of(form: Form, fit: Fit, data: Data) -> Fit:
    """A fit of an equivalent problem, with the model that `form` makes of its estimates and that model's likelihood."""
    model = form(fit.params)
    diffuse = len(model.initial.states) if isinstance(model.initial, Diffuse) else 0
    return amended(
        fit,
        data,
        _build=Packed(form),
        _diffuse=diffuse * len(data.records),
        observations=on_device(np.array(data.observations)),
        log_likelihood=log_likelihood(model, data.records),
    )


@runtime_checkable
class _Wraps(Protocol):
    """A form that adds something to the model of another."""

    inner: Any


def plant_form(fit: Fit) -> Any:
    """The form of the structure itself, inside any that add a trend to it."""
    form = fit._form
    return form.inner if isinstance(form, _Wraps) else form


def with_form(fit: Fit, data: Data, **fields: Any) -> Fit:
    """A copy whose `plant_form` has other values in some fields."""
    form: Any = fit._form
    wraps = isinstance(form, _Wraps)
    changed = plant_form(fit)._replace(**fields)
    return amended(fit, data, _build=Packed(form._replace(inner=changed) if wraps else changed))


def with_params(fit: Fit, data: Data, function: Any) -> Fit:
    """With `function(params)` in place of its parameters, and the covariance that the delta method gives those."""
    space: Any = fit._space

    def entries(flat: Any) -> Any:
        params = function(space.tree(space.split(flat)))
        return jax.numpy.concatenate([leaf.ravel() for leaf in space.parts(params)])

    estimates = np.asarray(jax.jit(entries)(fit.estimates))
    jacobian = np.asarray(jax.jit(jax.jacfwd(entries))(fit.estimates))
    params = space.tree(on_device(space.split(estimates)))
    fields = {"_params": Packed(params), "estimates": on_device(estimates), "_space": None, "_theta": None}
    old: Any = jax.device_get(fit._uncertainty)
    if old.cov is not None:
        new = old._replace(cov=jacobian @ old.cov @ jacobian.T, flat=jacobian @ old.flat, sizes=jacobian**2 @ old.sizes)
        stderr = np.sqrt(np.abs(np.diag(new.shown())))
        fields |= {"_uncertainty": on_device(new), "_stderr": Packed(space.tree(on_device(space.split(stderr))))}
    return amended(fit, data, **fields)
