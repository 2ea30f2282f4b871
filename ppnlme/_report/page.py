"""`report`: one HTML file that holds a whole analysis."""

import base64
import io
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppnlme._diagnostics import check_simulations, show
from ppnlme._errors import ConvergenceWarning
from ppnlme._estimation import Fit, check_fit
from ppnlme._inference.common import on_own_bound
from ppnlme._inference.confint import confint_first
from ppnlme._report.contents import Plot, findings, sections
from ppnlme._report.formats import HEADINGS
from ppnlme._report.paper_table import table as paper_table
from ppnlme._results import Derived, Result, atomic_path, check_level, distinct_labels, format_number, library_versions
from ppnlme._runtime import random_stream

_METHODS_PER_TABLE = 3
_METHOD_NAMES = {
    "confint": "Calibrated likelihood (recommended)",
    "fit": "Wald, observed information",
    "case": "Case bootstrap",
    "par": "Parametric bootstrap",
    "np": "Non-parametric bootstrap",
    "cnp": "Conditional non-parametric bootstrap",
    "observed": "Wald, observed information",
    "linearised": "Wald, linearised information",
    "sandwich": "Wald, sandwich estimator",
    "profile": "Profile likelihood",
    "sir": "Sampling importance resampling",
    "bayes": "Posterior",
}


class Method(NamedTuple):
    label: str
    name: str
    title: str
    cells: dict[str, list[str]]  # by parameter: the interval, and the lines of small print under it
    warnings: list[str]
    notes: list[str]


def report(
    path: str | os.PathLike[str],
    fit: Fit,
    *results: Result,
    title: str | None = None,
    level: float = 0.95,
    simulations: int = 500,
    seed: int = 0,
) -> None:
    """Write one HTML file, with no scripts and no outside links: warnings, estimates, plots, model and versions.

    The warnings are those of the fit and the results, a result that belongs to another fit, and NPDE with a global
    p-value under 0.02. A plot that does not apply is replaced by the reason, and a fit that was loaded without its
    program gets no model checks. The file holds observations and subjects' labels: share it as you would the data.

    Args:
        path: The file.
        fit: The result of `ppnlme.fit`.
        *results: Intervals of the fit, of which `confint`'s come first, derived quantities, tests and checks of it, and
            forecasts.
        title: The heading.
        level: The level of the intervals.
        simulations: The number of data sets for the predictive checks.
        seed: Decides all that is random.

    Examples:
        >>> import pathlib, tempfile, ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ppnlme.report(f"{folder}/report.html", fit, title="Theophylline")
        ...     "<h1>Theophylline</h1>" in pathlib.Path(folder, "report.html").read_text(encoding="utf-8")
        True
    """
    import jinja2

    if not isinstance(path, str | os.PathLike):
        raise TypeError('The path comes first, as in report("report.html", fit, boot).')
    check_fit(fit), check_level(level), check_simulations(simulations), random_stream(seed)
    for result in results:
        if not isinstance(result, Result):
            raise TypeError(f"report takes results one by one, as in report(path, fit, boot), not {type(result)}.")
    others = [result for result in results if isinstance(result, Derived) or not hasattr(result, "method")]
    everything = confint_first([fit, *(result for result in results if result is not fit and result not in others)])
    labels = distinct_labels([result.method for result in everything])
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    with atomic_path(path) as temporary:
        temporary.touch()  # a path that cannot be written fails before the plots are drawn
        methods = [_method(result, label, fit, level) for result, label in zip(everything, labels, strict=True)]
        doubts = [*fit.warnings, *(f"{m.label}: {text}" for m in methods if m.label != "fit" for text in m.warnings)]
        doubts += [text for result in others for text in getattr(result, "warnings", ())]
        page = environment.from_string(template).render(
            title=title
            or f"Fit of {fit.basis.settings['model']} to {fit.basis.table.source}".removesuffix(" to the table"),
            fit=fit,
            level=f"{100 * level:g}%",
            parameters=_parameters(fit, methods),
            methods=methods,
            tables=np.array_split(np.arange(len(methods)), -(-len(methods) // _METHODS_PER_TABLE)),
            warnings=list(dict.fromkeys([*doubts, *findings(fit, simulations, seed)])),
            others=[*_variability(fit), *((x.heading(), _rows(x.printed()), x.notes()) for x in others)],
            sections={
                heading: _draw_all(plots)
                for heading, plots in sections(
                    fit, [*(x for x in everything if x is not fit), *others], level, simulations, seed
                ).items()
                if plots
            },
            description=[line.strip().split(":", 1) for line in fit.description.splitlines() if ":" in line],
            columns=list(_columns(fit.data)),
            rows=len(fit.basis.table.subject_index),
            subjects=len(fit.basis.table.labels),
            settings=[
                *((label, _settings(result)) for label, result in zip(labels, everything, strict=True)),
                *((result.kind, _settings(result)) for result in others),
                ("report", f"seed {seed}, simulations {simulations}"),
            ],
            digest=fit.basis.table.digest(),
            versions=library_versions(),
        )
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _number(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    text = "n/a" if np.isnan(value) else str(value).replace("inf", "∞") if np.isinf(value) else format_number(value)
    return text.replace("-", "−")


def _method(result: Any, label: str, fit: Fit, level: float) -> Method:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        table = result.summary(level)
    doubts = [str(warning.message) for warning in caught if issubclass(warning.category, ConvergenceWarning)]
    doubts += getattr(result, "warnings", ())
    own = getattr(result, "fit", result)
    if isinstance(own, Fit) and own.basis.identity() != fit.basis.identity():
        doubts.append("This result belongs to another fit than the one reported here.")
    cells, estimates = {}, fit.summary()["estimate"]
    bounded = set(estimates.index[on_own_bound(fit)])
    for name, row in table.iterrows():
        known = not (np.isnan(row["lower"]) and np.isnan(row["upper"]))
        cell = [f"{_number(row['lower'])} to {_number(row['upper'])}" if known else "no interval"]
        if np.isfinite(row["estimate"]) and _number(row["estimate"]) != _number(estimates.get(name, np.nan)):
            cell.append(f"estimate {_number(row['estimate'])}")
        if name in bounded and row["estimate"] == estimates[name]:
            row["rse"] = np.nan
        if np.isfinite(row["se"]):
            cell.append(f"SE {_number(row['se'])}" + (f" ({row['rse']:.0f}%)" if np.isfinite(row["rse"]) else ""))
        cells[name] = ["fixed"] if name in fit.basis.settings["fixed"] and not row["se"] > 0 else cell
    notes = [
        note for note in (fit.advice(level) if result is fit else result.notes()) if not any(note in x for x in doubts)
    ]
    name = _METHOD_NAMES.get(result.method, "")
    # The report has its own level.
    title = re.sub(r"^95% |[;,:]?( with| medians and)? 95% .*", "", result.heading().partition("\n")[0])
    title = name if result is fit else title
    return Method(label, name, title[:1].upper() + title[1:], cells, doubts, notes)


def _parameters(fit: Fit, methods: Sequence[Method]) -> dict[str, str]:
    """Each row's estimate; none for a derived quantity, or a parameter that only another fit has."""
    estimates = {name: _number(value) for name, value in fit.printed()["estimate"].items()}
    names = [*estimates, *(name for method in methods for name in method.cells)]
    return {name: estimates.get(name, "") for name in names}


def _variability(fit: Fit) -> Iterator[tuple[str, list[list[str]], list[str]]]:
    """The part of `table` that is about the random effects."""
    try:
        found = paper_table(fit, columns=["sd", "correlation", *(["cv", "shrinkage"] if fit.basis.loaded else [])])
    except ValueError as error:  # one table must not cost a long run its report
        yield "Variability between subjects", [[]], [f"Not computed. {error}"]
        return
    found = found.dropna(how="all").dropna(how="all", axis=1).rename(columns=HEADINGS)
    found = found.map(lambda x: "" if pd.isna(x) else x)
    if not found.empty:
        note = (
            "CV is the coefficient of variation of a log-normal effect. Shrinkage is how much less the subjects' modes "
            "vary than the population: where it is high, their data say little about that effect."
        )
        yield "Variability between subjects", _rows(found), [note]


def _rows(table: pd.DataFrame) -> list[list[str]]:
    header = [table.index.name or "", *map(str, table.columns)]
    return [header, *([_number(value) for value in row] for row in table.itertuples())]


def _columns(frame: pd.DataFrame) -> Iterator[list[str]]:
    for name, column in frame.items():
        known = column.dropna()
        if pd.api.types.is_numeric_dtype(column) and known.nunique() > 2:
            values = f"{float(known.min()):.6g} to {float(known.max()):.6g}, median {float(known.median()):.6g}"
        else:
            values = ", ".join(show(value)[:40] for value in known.unique()[:6]) + ", …" * (known.nunique() > 6)
        yield [str(name), values, str(known.nunique()), str(len(column) - len(known))]


def _settings(result: Any) -> str:
    def listed(settings: dict[str, Any]) -> Iterator[str]:
        for name, value in settings.items():
            if name == "table":
                yield from listed(value)
            elif isinstance(value, float):
                yield f"{name} {value:g}"
            elif value is not None and value is not False and str(value) not in ("[]", "{}", "()"):
                yield f"{name} {value}"

    return ", ".join(listed(getattr(result, "settings", {})))


def _draw_all(plots: Sequence[Plot]) -> dict[str, Any]:
    """The images, and for each reason to leave a plot out, the plots that it applies to."""
    images, missing = [], dict[str, list[str]]()
    for plot in plots:
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # they head the report
                images.append({"name": plot.name, "caption": plot.caption, **_image(plot.draw())})
        except Exception as error:  # one plot must not cost a long run its report
            if not isinstance(error, ValueError):
                warnings.warn(f"The report lacks the plot {plot.name!r}: {error!r}", RuntimeWarning, stacklevel=2)
            missing.setdefault(str(error), []).append(plot.name)
    return {"images": images, "missing": missing}


def _image(figure: Any) -> dict[str, Any]:
    import matplotlib

    buffer = io.BytesIO()
    fixed: Any = {"svg.hashsalt": "ppnlme", "svg.fonttype": "path", "svg.image_inline": True, "savefig.bbox": None}
    with matplotlib.rc_context(fixed), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format="svg", dpi=170, facecolor="white", metadata={"Date": None})
    return {"svg": base64.b64encode(buffer.getvalue()).decode(), "inches": figure.get_figwidth()}
