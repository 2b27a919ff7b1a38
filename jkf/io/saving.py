"""Saved fits and filter states."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jkf.core.algebra import Factor
from jkf.core.gaussian import Belief
from jkf.filters.bucy import BucyState
from jkf.filters.gaussian import FilterState
from jkf.fitting.curvature import Uncertainty
from jkf.fitting.result import Fit
from jkf.io.atomic import PathLike
from jkf.io.documents import arrays_by_path, decode, document, encode, write_document
from jkf.recursive.arx import Lags
from jkf.recursive.iakf import IAKFState, Window
from jkf.recursive.iswqo import ISWQOState
from jkf.recursive.joint import JointState
from jkf.recursive.mekf import Sensitivity
from jkf.recursive.rels import RELSState
from jkf.recursive.rls import RLSState
from jkf.runtime.arrays import float_type, is_traced
from jkf.runtime.packed import Packed
from jkf.runtime.record import Sample

# These names, and the fields of these classes, are the file format. Changing one takes a new version and a migration.
_STATES: dict[str, type] = {
    "filter": FilterState,
    "bucy": BucyState,
    "iakf": IAKFState,
    "iswqo": ISWQOState,
    "joint": JointState,
    "rels": RELSState,
    "rls": RLSState,
    "lags": Lags,
}
_KNOWN = _STATES | {
    "belief": Belief,
    "factor": Factor,
    "sample": Sample,
    "window": Window,
    "sensitivity": Sensitivity,
    "uncertainty": Uncertainty,
}
_FIT_FIELDS = (
    "names",
    "objective",
    "free_parameters",
    "estimates",
    "log_likelihood",
    "cost",
    "start_costs",
    "observations",
    "steps",
    "_stop",
    "_fixed",
    "_uncertainty",
)


def save_fit(fit: Fit, path: PathLike) -> None:
    """Write a fit as JSON, whole or not at all. The function that builds its model is not saved."""
    if not isinstance(fit, Fit) or is_traced(fit):
        raise TypeError(f"fit must be a result of jkf.fit, outside jit, but is a {type(fit).__name__}.")
    fields = {name.lstrip("_"): getattr(fit, name) for name in ("params", "stderr", *_FIT_FIELDS)}
    write_document(path, "jkf fit", {name: encode(value, _KNOWN) for name, value in fields.items()})


def load_fit(path: PathLike, build: Callable[[Any], Any] | None = None, *, like: Any = None) -> Fit:
    """Read a saved fit. With `build`, its `model` works again.

    Dictionaries, lists and tuples in `params` come back as they were. A module or a named tuple comes back as a
    dictionary of its arrays, unless `like` holds plain values in the structure of `params`.
    """
    with document(path, "jkf fit") as saved:
        fields = {name: decode(saved[name.lstrip("_")], _KNOWN) for name in ("params", "stderr", *_FIT_FIELDS)}
    trees: dict[str, Any] = {f"_{name}": Packed(_shaped(fields.pop(name), like)) for name in ("params", "stderr")}
    return Fit(**fields, **trees, _build=None if build is None else Packed(build))


def _shaped(tree: Any, like: Any) -> Any:
    if like is None:
        return tree
    saved = arrays_by_path(tree)

    def fill(path: Any, leaf: Any) -> Any:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if (name in saved or eqx.is_array(leaf)) and (name not in saved or saved[name].shape != np.shape(leaf)):
            raise ValueError(
                f"like has {name} of shape {np.shape(leaf)}, which the saved fit has not. Match its params."
            )
        return jnp.asarray(saved.pop(name)) if name in saved else leaf

    filled = jax.tree.map_with_path(fill, like)
    if saved:
        raise ValueError(f"like lacks {', '.join(saved)}. Give it the structure of the fit's params.")
    return filled


def save_state(state: Any, path: PathLike) -> None:
    """Write the state of any filter or estimator as JSON, whole or not at all."""
    if type(state) not in _STATES.values() or is_traced(state):
        raise TypeError(f"state must be a state, such as result.state, outside jit, but is a {type(state).__name__}.")
    write_document(path, "jkf state", {"state": encode(state, _KNOWN)})


def load_state(path: PathLike) -> Any:
    """Read a saved state, for `step` or for `run(..., state=state)` of the same filter."""
    with document(path, "jkf state") as saved:
        state = decode(saved["state"], _KNOWN)
        kinds = {leaf.dtype.name for leaf in jax.tree.leaves(state) if leaf.dtype.kind == "f"}
    if kinds - {np.dtype(float_type()).name}:
        raise ValueError(f"{path} was saved in {kinds.pop()} and would not resume alike. Set jax_enable_x64 as it was.")
    return jax.device_put(state)
