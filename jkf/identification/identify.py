"""`identify`: from a record and a structure to a fit."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from jkf.filters.band import Weighting
from jkf.filters.times import warn_if_index_is_uneven
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options, check_options
from jkf.fitting.result import Fit
from jkf.identification.amendments import amended
from jkf.identification.data.nuisance import Nuisance
from jkf.identification.data.outliers import remarks_on_bad_samples
from jkf.identification.data.records import Data
from jkf.identification.frequency.data import FrequencyData
from jkf.identification.structure import Structure
from jkf.likelihood.batches import as_records
from jkf.likelihood.dispatch import allow_fast_path
from jkf.likelihood.truth import AGAINST_TRUTH
from jkf.runtime.data.arrays import Numbers
from jkf.runtime.data.labels import Labels
from jkf.runtime.data.record import Record
from jkf.runtime.interrupts import interruptible
from jkf.runtime.jit.tracing import is_traced, tracing
from jkf.runtime.warn import warn

_OPTIONS = ("horizon", "prior", "optimizer", "starts", "anneal", "max_steps", "stderr", "progress", "fast_path")


def identify(
    structure: Structure,
    y: Numbers | Sequence[Record] | FrequencyData,
    u: Numbers = None,
    t: Numbers = None,
    *,
    objective: str | Callable[..., Array] = "likelihood",
    offsets: str = "shared",
    drift: bool = False,
    band: tuple[float, float] | None = None,
    **options: Any,
) -> Fit:
    """Fit a model from an initial guess that its structure finds in the data.

    Args:
        structure: a `StateSpace`, `TransferFunction`, `Polynomial`, `Process`, `HammersteinWiener` or `Structural`, or
            a `Structure` of your own.
        y: the outputs, with NaN for a gap, or a list of `Record`s. Or `FrequencyData`, for the first two structures.
        u: the inputs.
        t: the times.
        objective: as for `fit`.
        offsets: `"per_record"` gives the outputs of each record an unknown offset of their own.
        drift: whether the outputs of each record also have an unknown slope, and a random walk.
        band: the lowest and the highest frequency that count, in cycles per unit of `t`. On records, the fit then
            minimises the errors of a simulation within that band.
        **options: the other keyword arguments of `fit`.

    Returns:
        A `Fit`. Its `model` is in the units of the data, offsets included, and its `candidates` are the orders that
        were tried.
    """
    if not isinstance(structure, Structure):
        given = f"the class {structure.__name__}" if isinstance(structure, type) else f"a {type(structure).__name__}"
        raise TypeError(f"structure must be one such as jkf.StateSpace(), but is {given}. For a build, use jkf.fit.")
    if unknown := options.keys() - set(_OPTIONS):
        raise TypeError(f"identify has no option {min(unknown)!r}. It takes {', '.join(_OPTIONS)}.")
    nuisance = Nuisance.of(offsets, drift, band)
    if isinstance(y, FrequencyData):
        return _identify_from_response(structure, y, {"u": u, "t": t}, objective, nuisance, options)
    if type(y).__name__ == "FrequencyResponseData":
        raise TypeError(
            "y is a frequency response of python-control. Pass jkf.FrequencyData(y.omega / (2 * np.pi), "
            "np.moveaxis(y.frdata, -1, 0)), and add interval=y.dt if it is discrete."
        )
    records = as_records(y, u, t, Labels())
    if is_traced(records) or tracing():
        raise TypeError("identify looks at the data, so it cannot run under jit, vmap or grad. Use jkf.fit there.")
    criterion = Criterion.of(objective, options.pop("horizon", 1), options.pop("prior", None))
    if criterion.kind in AGAINST_TRUTH:
        raise ValueError(f"objective is {objective!r}, but the states of an identified model are its own. Use jkf.fit.")
    data = Data(records, nuisance)
    if nuisance.band:
        criterion = _in_band(criterion, data)
    settings = check_options(Options(**options), criterion)
    if data.inputs:  # The index of a series without inputs often omits weekends on purpose.
        for record in records:
            warn_if_index_is_uneven(record)
    bad_samples = () if structure._has_counts else remarks_on_bad_samples(records)
    for remark in bad_samples:
        warn(remark)
    with interruptible(), _one_blas_thread(), allow_fast_path(settings.fast_path):
        fit = structure._fit(data, criterion, settings)
    if bad_samples:
        fit = amended(fit, data, _remarks=bad_samples + fit._remarks)
    if nuisance.band and fit._remembered:  # What lies outside the band is meant to stay in the innovations.
        fit._remembered.later["whiteness"] = ()
    return fit


def _in_band(criterion: Criterion, data: Data) -> Criterion:
    """A model of the noise would undo the band's filter, so the errors are those of a simulation."""
    if criterion.kind not in ("likelihood", "simulation") or criterion.prior is not None:
        raise ValueError("band is given, which sets the objective itself. Leave out objective, horizon and prior.")
    if not data.inputs:
        raise ValueError("band is given, but there is no u, and so no response to fit within it. Leave band out.")
    sections = data.band_sections
    return Criterion("simulation", band=None if sections is None else Weighting.of(sections))


def _identify_from_response(
    structure: Structure,
    response: FrequencyData,
    signals: dict[str, Any],
    objective: Any,
    nuisance: Nuisance,
    options: Any,
) -> Fit:
    given = [name for name, value in signals.items() if value is not None]
    given += sorted(options.keys() - {"max_steps", "stderr", "progress"})
    changed = {"objective": objective != "likelihood", "offsets": nuisance.per_record, "drift": nuisance.drift}
    given += [name for name in changed if changed[name]]
    if given:
        raise ValueError(
            f"{given[0]} is given, but it applies to records, and y is a frequency response. Leave it out."
        )
    settings = check_options(Options(**options), Criterion())
    with interruptible(), _one_blas_thread(), np.errstate(all="ignore"):
        return structure._fit_response(response if nuisance.band is None else response._within(nuisance.band), settings)


def _one_blas_thread() -> Any:
    """Limit BLAS to one thread. More gain little on these small matrices, and slow a busy machine down."""
    import scipy.linalg  # noqa: F401  (its own BLAS has to be loaded to be limited)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")
