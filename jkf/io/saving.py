"""Saved fits and filter states."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jkf.core.algebra import Factor
from jkf.core.diffuse import with_evidence
from jkf.core.gaussian import Belief, Evidence
from jkf.filters.bucy import BucyState
from jkf.filters.counting import label_holder, state_labels
from jkf.filters.fixed_gain import FixedGainState
from jkf.filters.state import FilterState, IMMState, ParticleState
from jkf.fitting import constraints
from jkf.fitting.covariance import Uncertainty
from jkf.fitting.result import Fit
from jkf.fitting.space import Space
from jkf.identification.blocks.form import BlockForm
from jkf.identification.nonlinear.model import LearnedForm
from jkf.identification.polynomial.structure import PolynomialForm
from jkf.identification.process.structure import ProcessForm
from jkf.identification.state_space.in_frequency import ResponseForm
from jkf.identification.state_space.realisation import StateSpaceForm
from jkf.identification.structural import ObservedForm, StructuralForm
from jkf.identification.transfer_function.form import TransferFunctionForm
from jkf.identification.trends import TrendForm
from jkf.io.atomic import PathLike
from jkf.io.documents import (
    arrays_by_path,
    decode,
    encode,
    is_named_tuple,
    name_of_path,
    open_document,
    with_python_numbers,
    write_document,
)
from jkf.models.delayed import History
from jkf.recursive.arx import Lags
from jkf.recursive.iakf import IAKFState, Window
from jkf.recursive.iswqo import ISWQOState
from jkf.recursive.joint import JointState
from jkf.recursive.mekf import Sensitivity
from jkf.recursive.rels import RELSState
from jkf.recursive.rls import RLSState
from jkf.runtime.data.arrays import float_type, on_device
from jkf.runtime.data.labels import Labels, attach, attached, plain_name
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.modules import Packed, replaced
from jkf.runtime.jit.tracing import is_traced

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
    "fixed gain": FixedGainState,  # from version 6 on, as are the next two
    "imm": IMMState,
    "particles": ParticleState,
}
_FORMS: dict[str, type] = {
    "state space": StateSpaceForm,
    "learned": LearnedForm,
    "polynomial": PolynomialForm,
    "process": ProcessForm,
    "structural": StructuralForm,
    "transfer function": TransferFunctionForm,  # from version 5 on, as are the next three
    "response": ResponseForm,
    "trend": TrendForm,
    "blocks": BlockForm,
    "observed structural": ObservedForm,  # from version 6 on
}
_PARTS: dict[str, type] = {
    "belief": Belief,
    "evidence": Evidence,
    "factor": Factor,
    "sample": Sample,  # with variances and x from version 6 on
    "window": Window,
    "sensitivity": Sensitivity,
    "uncertainty": Uncertainty,
    "history": History,
}
_KNOWN = _STATES | _FORMS | _PARTS
_CONSTRAINTS = {
    name: getattr(constraints, name)
    for name in "Free Positive Bounded Covariance Stable Fixed Pinned PerRecord Partly Increasing Probabilities".split()
}
# The fields of `Fit` that every version holds. A file names them without the underscore.
_FIT_FIELDS = (
    "names objective free_parameters estimates log_likelihood cost start_costs observations steps "
    "_stop _fixed _uncertainty"
).split()


def save_fit(fit: Fit, path: PathLike) -> None:
    """Write a fit as JSON. The file is replaced whole or not at all.

    Args:
        fit: a result of `fit` or `identify`. A `build` of your own is code, and is not saved.
        path: the file to write.
    """
    if not isinstance(fit, Fit) or is_traced(fit):
        raise TypeError(f"fit must be a result of jkf.fit, outside jit, but is a {type(fit).__name__}.")
    fields = {name.lstrip("_"): getattr(fit, name) for name in ("params", "stderr", *_FIT_FIELDS)}
    fields |= {
        "diffuse": fit._diffuse,  # from version 2 on
        "remarks": fit._all_remarks(),
        "constraints": _pack_constraints(fit),
        "labels": _pack_labels(attached(fit)),
        "structure": fit._form if type(fit._form) in _FORMS.values() else None,  # from version 3 on
        "candidates": fit._candidates,
        "notes": fit._notes,  # from version 4 on
        "path": fit.path,
        "history": fit._history_columns,  # from version 6 on
    }
    if fit._monte_carlo_errors is not None:
        fields["monte_carlo_errors"] = fit._monte_carlo_errors
    write_document(path, "jkf fit", {name: encode(value, _KNOWN) for name, value in fields.items()})


def load_fit(path: PathLike, build: Callable[[Any], Any] | None = None, *, like: Any = None) -> Fit:
    """Read a fit that `save_fit` wrote, in this release or an earlier one.

    Args:
        path: the file to read.
        build: the function from `params` to a model, without which the fit has no `model`. A fit of one of jkf's
            structures needs none. A fit of a `Structure` of your own does.
        like: plain values in the structure of `params`. Without it, a module or a named tuple in `params` comes back
            as a dictionary of its arrays. For a fit from `identify` with your own nonlinearity, it is that module.
            For a `HammersteinWiener` with two of your modules, it is `{"input": module, "output": module}`.

    Returns:
        The `Fit`. It does not hold the records.
    """
    with open_document(path, "jkf fit") as saved:

        def read(name: str) -> Any:
            """None for a field that is newer than the file."""
            return decode(saved.get(name), _KNOWN)

        params = decode(saved["params"], _KNOWN)
        stderr = decode(saved["stderr"], _KNOWN)
        fields = {name: decode(saved[name.lstrip("_")], _KNOWN) for name in _FIT_FIELDS}
        fields |= {
            "_diffuse": read("diffuse"),
            "_remarks": read("remarks") or (),
            "_candidates": with_python_numbers(read("candidates") or ()),
            "_notes": read("notes") or (),
            "path": read("path"),
            "_monte_carlo_errors": read("monte_carlo_errors"),
        }
        constrained = _unpack_constraints(read("constraints") or {})
        labels = _unpack_labels(read("labels"))
        form = read("structure")
        history = read("history")

    if isinstance(form, LearnedForm) and not isinstance(like, dict):
        like = form.revived(params, like)
    if isinstance(form, BlockForm):
        like = form.template_for_loading(params, like)
    if build is None:
        build = form
    params = _fill_template(like, on_device(params))
    stderr = _fill_template(like, on_device(stderr))
    space, theta = Space.restored(params, constrained)
    fit = Fit(
        **fields,
        _params=Packed(params),
        _stderr=Packed(stderr),
        _build=None if build is None else Packed(build),
        _space=space,
        _theta=theta,
    )
    attach(fit, labels)
    fit._keep_history(history)
    return fit


def _pack_constraints(fit: Fit) -> dict[str, Any] | None:
    """Each parameter's constraint and unconstrained coordinates `theta`, from which a later fit goes on."""
    if fit._space is None or fit.cost.ndim:
        return None

    def pack(constraint: Any) -> dict[str, Any]:
        fields = {name: pack(value) if name == "inner" else value for name, value in sorted(vars(constraint).items())}
        return {"kind": type(constraint).__name__, "fields": fields}

    parts = zip(fit._space.names, fit._space.constraints, fit._space.coordinates(np.asarray(fit._theta)), strict=True)
    return {name: pack(constraint) | {"theta": theta} for name, constraint, theta in parts}


def _unpack_constraints(packed: dict[str, Any]) -> dict[str, tuple[Any, np.ndarray]]:
    def unpack(entry: dict[str, Any]) -> Any:
        kind = _CONSTRAINTS[entry["kind"]]
        fields = {name: unpack(value) if name == "inner" else value for name, value in entry["fields"].items()}
        if fields.keys() != kind.__dataclass_fields__.keys():
            raise ValueError(f"a {entry['kind']} has the fields {list(fields)}")
        return replaced(object.__new__(kind), **on_device(fields))

    return {name: (unpack(entry), entry["theta"]) for name, entry in packed.items()}


def _fill_template(like: Any, tree: Any) -> Any:
    """The pytree `like`, with the arrays that `tree` has at the same paths."""
    if like is None:
        return tree
    saved = arrays_by_path(tree)

    def fill(path: Any, leaf: Any) -> Any:
        name = name_of_path(path)
        if name in saved and saved[name].shape == np.shape(leaf):
            return jnp.asarray(saved.pop(name))
        if name in saved or eqx.is_array(leaf):
            raise ValueError(
                f"like has {name} of shape {np.shape(leaf)}, which the saved fit has not. Match its params."
            )
        return leaf

    filled = jax.tree.map_with_path(fill, like)
    if saved:
        raise ValueError(f"like lacks {', '.join(saved)}. Give it the structure of the fit's params.")
    return filled


def _pack_labels(labels: Labels | None) -> tuple[Any, ...] | None:
    """The fields of `Labels` in their order, without the labels of the rows."""
    if labels is None:
        return None
    y, u = plain_name(labels.y), plain_name(labels.u)
    return y, u, labels.timed, None, labels.gated, labels.interval, labels.identified


def _unpack_labels(packed: tuple[Any, ...] | None) -> Labels | None:
    labels = Labels(*with_python_numbers(packed or ()))
    return labels if any(labels) else None


def save_state(state: Any, path: PathLike) -> None:
    """Write the state of any filter or estimator as JSON. The file is replaced whole or not at all.

    Args:
        state: such as `result.state`. A state of your own is a named tuple of arrays and random keys, which may be
            nested in lists, tuples and dictionaries.
        path: the file to write.
    """
    is_built_in = type(state) in _STATES.values()
    is_users = is_named_tuple(state) and not type(state).__module__.startswith("jkf.")
    if not (is_built_in or is_users) or is_traced(state):
        raise TypeError(f"state must be a state, such as result.state, outside jit, but is a {type(state).__name__}.")
    if is_users:
        _check_contents(state)
    contents = {
        "state": encode(jax.tree.map(_as_jax_would_round, state), _KNOWN, named=True),
        "labels": encode(_pack_labels(state_labels(state)), _KNOWN),
        "precision": _precision(),  # from version 4 on
    }
    write_document(path, "jkf state", contents)


def load_state(path: PathLike) -> Any:
    """Read a state that `save_state` wrote, in this release or an earlier one.

    Args:
        path: the file to read. It must have been saved with the present setting of `jax_enable_x64`.

    Returns:
        The state, for `step` or for `run(..., state=state)` of the same filter.
    """
    with open_document(path, "jkf state") as saved:
        state = decode(saved["state"], _KNOWN)
        labels = _unpack_labels(decode(saved.get("labels"), _KNOWN))
    if saved.get("precision") != _precision():
        _check_precision(state, path)
    if saved["version"] == 1:
        state = _migrate_version_1(state)
    state = jax.device_put(state)
    attach(label_holder(state), labels)
    return state


def _check_contents(state: Any) -> None:
    """Refuse a user's state that would not come back as it is."""

    def is_leaf(node: Any) -> bool:
        if isinstance(node, dict):
            return any(plain_name(key) != key for key in node)
        return not (node is None or type(node) in (list, tuple) or is_named_tuple(node))

    for path, leaf in jax.tree.leaves_with_path(state, is_leaf):
        if not eqx.is_array_like(leaf):
            raise TypeError(
                f"state{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, which cannot be saved. "
                "Keep a state's arrays in named tuples, lists, or dictionaries with names as keys."
            )


def _precision() -> str:
    return np.dtype(float_type()).name


def _as_jax_would_round(leaf: Any) -> Any:
    """Python's and NumPy's floats have 64 bits also in a process whose filters compute with 32."""
    is_double = isinstance(leaf, float) or (isinstance(leaf, np.ndarray) and leaf.dtype == np.float64)
    return np.asarray(leaf, float_type()) if is_double else leaf


def _check_precision(state: Any, path: PathLike) -> None:
    """The widest floats of a state tell the precision that it ran in. A user's state may also hold narrower ones."""
    dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(state) if isinstance(leaf, np.ndarray)}
    widest = next((name for name in ("float64", "float32") if name in dtypes), None)
    if widest not in (None, _precision()):
        raise ValueError(
            f"{path} was saved in {widest} and this process uses {_precision()}, so results would differ. "
            "Set jax_enable_x64 as it was."
        )


def _migrate_version_1(state: Any) -> Any:
    """Version 1 resolved each diffuse direction at once. What it left is a belief that has no evidence yet.

    A joint filter linearises at its estimate, and so goes on as before.
    """

    def is_belief(node: Any) -> bool:
        return isinstance(node, Belief)

    if isinstance(state, JointState):
        return state
    return jax.tree.map(lambda node: with_evidence(node) if is_belief(node) else node, state, is_leaf=is_belief)
