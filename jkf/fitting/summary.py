"""A fit in words and tables, for a terminal and for a notebook."""

import html
import re
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jkf.likelihood.truth import AGAINST_TRUTH
from jkf.optimize.loop import Stop

_TITLES = {
    "likelihood": "Maximum-likelihood fit",
    "innovations": "Innovation-cost fit",
    "simulation": "Simulation-error fit",
    "state_error": "State-error fit",
    "state_likelihood": "State-likelihood fit",
    "custom": "Fit of a custom objective",
}
_ERRORS = {
    "innovations": "Standard errors are sandwich estimates.",
    "simulation": "Standard errors are sandwich estimates.",
    "custom": "Standard errors hold only if the objective is a negative log-likelihood or log-posterior.",
}
_MOST_ROWS = 60
_MOST_CANDIDATES = 6
_MOST_NAMES = 12


class Table(NamedTuple):
    """Cells of text. The first column and one without a heading stand to the left."""

    head: tuple[str, ...]
    rows: list[Any]

    def _shown(self) -> tuple[list[tuple[str, ...]], list[str]]:
        more = len(self.rows) - _MOST_ROWS
        return self.rows[:_MOST_ROWS], [f"... and {more} more"] if more > 0 else []

    def text(self) -> str:
        rows, more = self._shown()
        widths = [max(map(len, column)) for column in zip(self.head, *rows, strict=True)]

        def cell(j: int, text: str) -> str:
            return text.rjust(max(widths[j], 12)) if j and self.head[j] else text.ljust(widths[j])

        return "\n".join(["  ".join(map(cell, range(len(row)), row)).rstrip() for row in (self.head, *rows)] + more)

    def html(self) -> str:
        rows, more = self._shown()

        def line(cells: Any, tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line(row, "td") for row in rows + [(text,) for text in more])
        return f"<table><thead>{line(self.head, 'th')}</thead><tbody>{body}</tbody></table>"


def with_error(value: float, error: float) -> tuple[str, str]:
    return f"{value:.6g}", "-" if np.isnan(error) else f"{error:.4g}"


def as_text(fit: Any) -> str:
    head, tables, figures, notes = _parts(fit)
    notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in notes]
    return "\n\n".join([head, *(table.text() for table in tables), "\n".join([figures, *notes])])


def as_html(fit: Any) -> str:
    head, tables, figures, notes = _parts(fit)
    lines = "<br>".join(map(html.escape, [figures.replace("   ", ", "), *notes]))
    return f"<p><b>{html.escape(head)}</b></p>{''.join(table.html() for table in tables)}<p>{lines}</p>"


def _parts(fit: Any) -> tuple[str, list[Table], str, list[str]]:
    head = f"{_TITLES[fit.objective]}: {fit.free_parameters} free parameter(s), {int(fit.observations)} observations"
    title, tables = ("", None) if fit._form is None else fit._form.described(fit)
    figures = f"log-likelihood {fit.log_likelihood:.4f}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}"
    if fit.objective != "likelihood":
        figures = f"objective {fit.cost:.6g}   {figures}"
    return f"{title}\n{head}".lstrip(), [*(tables or [parameter_table(fit)]), *_candidates(fit)], figures, _notes(fit)


def parameter_table(fit: Any, wanted: Callable[[str], bool] = lambda name: True) -> Table:
    """Of the parameters whose names, up to the first dot or bracket, are `wanted`."""
    errors = np.full(len(fit.names), np.nan) if fit._no_errors else np.sqrt(np.abs(np.diag(fit.cov)))
    remarks = dict.fromkeys(fit.on_bound, "on a bound") | dict.fromkeys(fit.unidentified, "not identifiable")
    is_random = fit._monte_carlo_errors is not None
    rows = []
    for i, (name, value, fixed) in enumerate(zip(fit.names, np.asarray(fit.estimates), fit._fixed, strict=True)):
        cells = [name, *with_error(value, np.nan if fixed else errors[i])]
        if is_random:
            cells.append("-" if fixed else f"{fit._monte_carlo_errors[i]:.2g}")
        if wanted(re.split(r"[.[]", name)[0]):
            rows.append((*cells, "fixed" if fixed else remarks.get(name, "")))
    return Table(("parameter", "estimate", "std. error", *["Monte Carlo error"] * is_random, ""), rows)


def _candidates(fit: Any) -> list[Table]:
    columns = dict(fit._candidates)
    chosen = columns.pop("chosen", ())
    if len(chosen) < 2:
        return []
    rows = [
        (*(f"{value:.6g}" if isinstance(value, float) else str(value) for value in row), "chosen" if picked else "")
        for *row, picked in zip(*columns.values(), chosen, strict=True)
    ]
    head = f"best of {len(rows)} candidates" if len(rows) > _MOST_CANDIDATES else "candidates"
    return [Table((head, *columns, ""), [(f"{i + 1}.", *row) for i, row in enumerate(rows[:_MOST_CANDIDATES])])]


def _listed(names: list[str]) -> str:
    shown = ", ".join(names[:_MOST_NAMES])
    return f"{shown} and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else shown


def _notes(fit: Any) -> list[str]:
    notes = [f"After {int(fit.steps)} evaluations, {fit.message}."]
    if fit.path is not None:
        notes.append(f"Computation path: {fit.path}.")
    notes += fit._notes
    if len(fit.start_costs) > 1:
        reached = np.isclose(fit.start_costs, fit.cost, rtol=1e-6, atol=0).sum()
        notes.append(f"{reached} of {len(fit.start_costs)} starts reached this optimum.")
    if fit.on_bound:
        notes.append(f"Warning: on a bound: {_listed(fit.on_bound)}. The other errors treat that as known.")
    if fit.unidentified and fit._form is None:
        notes.append(
            f"Warning: not identifiable: the data cannot separate {_listed(fit.unidentified)}. "
            "Hold one with jkf.Fixed, or write the model with fewer parameters."
        )
    elif fit.unidentified and not fit._form.is_overparametrised():
        notes.append(
            f"Warning: not identifiable: the data do not fix {_listed(fit.unidentified)}. The model may be too large, "
            "or an input too poor, such as one sine. What that affects has no standard error."
        )
    notes += [f"Warning: {remark}" for remark in fit._all_remarks()]
    if int(fit._stop) == Stop.UNTESTED:
        notes.append("A fit without a test of convergence has no standard errors.")
    elif fit._no_errors and fit.objective in AGAINST_TRUTH:
        notes.append("An objective on true states gives no standard errors.")
    elif fit._no_errors:
        notes.append("No standard errors were computed; pass stderr=True for them.")
    elif fit.objective in _ERRORS:
        notes.append(_ERRORS[fit.objective])
    return notes
