"""The command `ppnlme`."""

import dataclasses
import inspect
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from ppnlme._cli.model_file import catalogue, find_model, model_path
from ppnlme._cli.terminal import Commands, plain_messages

# The library's own, as a test checks. Importing it takes seconds, so only a command that computes does so.
METHODS = ("confint", "case", "par", "np", "cnp", "bayes")
KERNELS = ("importance", "mh", "nuts")
PRECISION, MAX_TASKS, MAX_WORKERS = 0.03, 1_000_000, 4096

_AFTER_THE_DEMO = """\
That was a model of theophylline in 12 people: absorption (ka), volume (V) and clearance (CL), their
variances between people (omega2), and the residual SD (sigma). Each has six intervals:
  confint  the likelihood's interval, corrected by a bootstrap: the one to report
  cnp      the conditional bootstrap, from random effects and residuals that are plausible for each person
  case     the bootstrap of whole people
  par, np  bootstraps from the fitted distributions, and from each person's likeliest values
  fit      plus or minus 1.96 standard errors

Open {report} for the plots and the model checks.
Next, with a table that has the columns ID, TIME, DOSE and DV (in a clone, first run: pip install .):
  ppnlme models oral > mine.py
  ppnlme run mine.py:oral study.csv --method confint --out mine
`ppnlme models` lists other models, and docs/tutorial.md does the same in Python."""


def _assignments(convert: Callable[[str], Any]) -> Callable[..., dict[str, Any]]:
    """A callback that reads a repeated NAME=VALUE option into a dict."""

    def parse(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
        found = {}
        for text in given:
            name, equals, value = (part.strip() for part in text.partition("="))
            if name in found:
                raise click.BadParameter(f"{name} is given twice.")
            with suppress(ValueError):
                if name and equals:
                    found[name] = convert(value)
            if name not in found:
                raise click.BadParameter(f"{text!r} is not of the form {option.metavar}.")
        return found

    return parse


def _numbers(text: str) -> Any:
    return json.loads(text) if text.startswith("[") else float(text)


def _levels(text: str) -> list[str]:
    return [level.strip() for level in text.split(",")]


def _methods(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(name.strip().lower() for text in given for name in text.split(",")))
    if names == ("none",):
        return ()
    for name in names:
        if name not in METHODS:
            raise click.BadParameter(f"{name!r} is not one of {', '.join(METHODS)}. For the fit alone, give only none.")
    return names


def _in_catalogue(context: click.Context, argument: click.Parameter, name: str | None) -> str | None:
    return None if name is None else click.Choice(catalogue().__all__).convert(name, argument, context)


def _repeated(*names: str, metavar: str, help: str, convert: Callable[[str], Any] | None = None) -> Any:
    callback = convert and _assignments(convert)
    return click.option(*names, metavar=metavar, multiple=True, callback=callback, help=f"{help} Repeatable.")


_out = click.option(
    "--out",
    "folder",
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    default="ppnlme-results",
    help="The folder for the results.",
)
_replicates = click.option(
    "--replicates", metavar="N", type=click.IntRange(1, MAX_TASKS), default=200, help="Replicates of each bootstrap."
)


@click.group(
    cls=Commands,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 120},
)
@click.version_option(package_name="ppnlme")
def main() -> None:
    """Fit non-linear mixed-effects models, and measure how uncertain the estimates are."""


@main.command()
@_out
@_replicates
def demo(folder: Path, replicates: int) -> None:
    """Fit the theophylline data, and compare the recommended interval with the four bootstraps."""
    from ppnlme._cli.analysis import Analysis, comparison
    from ppnlme._figures import forest
    from ppnlme._inference.confint import confint_first
    from ppnlme._results import atomic_path
    from ppnlme.datasets import theophylline

    with plain_messages():
        methods = ("confint", "cnp", "case", "par", "np")
        analysis = Analysis(catalogue().oral, theophylline(), folder.expanduser(), methods, replicates)
        results = analysis.run(_say, show=lambda fit: click.echo(fit.heading()))
        with atomic_path(analysis.folder / "forest.png") as temporary:
            forest(*confint_first(results)).savefig(temporary, dpi=150)
        click.echo(f"\n{comparison(results)}\n\n{_AFTER_THE_DEMO.format(report=folder / 'report.html')}")


@main.command()
@click.argument("model")
@click.argument("data")
@click.option("--population", "whole", is_flag=True, help="MODEL is a program for all subjects at once, with priors.")
@click.option("--count", metavar="ARGUMENT", help="The argument of such a program that gets the number of subjects.")
@click.option("--subject", metavar="COL", help="The column of subjects' labels.  [default: id or subject]")
@_repeated(
    "--covariate", "covariates", metavar="COL", help="A column that reaches the model as a scalar; repeat for more."
)
@_repeated(
    "--column",
    "columns",
    metavar="ARGUMENT=COL",
    convert=lambda column: column or None,
    help="The column for an argument or a reserved name; leave COL empty for none.",
)
@_repeated("--categories", metavar="COL=A,B,...", convert=_levels, help="A column's levels, coded 0, 1, ...")
@click.option("--occasion", metavar="COL", help="A column whose change resets the system, so that time may restart.")
@click.option("--repeated-ids", type=click.Choice(["merge", "split"]), help="For an ID that comes back later.")
@_repeated("--route", "routes", metavar="ADM=NUMBER", convert=int, help="The compartment for a route of dosing.")
@_repeated("--init", metavar="NAME=NUMBER", convert=_numbers, help="A parameter's starting value.")
@_repeated("--fixed", metavar="NAME=NUMBER", convert=_numbers, help="A parameter that is not estimated.")
@click.option("--kernel", type=click.Choice(["auto", *KERNELS]), default="auto", help="Draws the random effects.")
@click.option(
    "--precision",
    metavar="SHARE",
    type=click.FloatRange(0.001, 1),
    default=PRECISION,
    help="The fit's Monte Carlo error, in standard errors.",
)
@click.option(
    "--method",
    "methods",
    metavar="LIST",
    multiple=True,
    default=["cnp"],
    callback=_methods,
    help=f"Any of {','.join(METHODS)}, or none for the fit alone. confint is the interval to report.",
)
@_replicates
@_repeated("--strata", metavar="COL", help="A column within whose levels the case bootstrap draws.")
@click.option("--seed", metavar="N", type=click.IntRange(0, 2**63 - 1), default=0, help="Decides all that is random.")
@click.option("--workers", metavar="N", type=click.IntRange(1, MAX_WORKERS), help="Local cores.  [default: all]")
@click.option("--scheduler", metavar="ADDRESS", help="Run confint, bootstraps and bayes on this Dask cluster.")
@_out
def run(
    model: str, data: str, whole: bool, count: str | None, folder: Path, scheduler: str | None, **options: Any
) -> None:
    """Fit MODEL to the table DATA, and find intervals.

    MODEL is a name from `ppnlme models`, or file.py:function. DIR gets fit.nc, a <method>.nc each, summary.csv and
    report.html. The same command resumes after an interruption, and a larger --replicates extends a run.
    """
    if options["strata"] and "case" not in options["methods"]:
        raise click.UsageError("--strata applies to the case bootstrap only. Add case to --method.")
    from ppnlme._cli.analysis import Analysis, comparison
    from ppnlme._files import TableOptions
    from ppnlme._program import population

    table_options = {
        field.name: options.pop(field.name) for field in dataclasses.fields(TableOptions) if field.name in options
    }
    with plain_messages(model_path(model)):
        options["table_options"] = table_options
        program = population(find_model(model), count=count) if whole or count else find_model(model)
        with _connected(scheduler) as client:
            results = Analysis(program, data, folder.expanduser(), client=client, **options).run(_say, click.echo)
        if options["methods"]:
            click.echo(f"\n{comparison(results)}")
        click.echo(f"\nThe results are in {folder}. See report.html.")


@main.command()
@click.argument("name", required=False, metavar="[NAME]", callback=_in_catalogue)
def models(name: str | None) -> None:
    """List the catalogue, or print the file of the model NAME, to copy and change."""
    if name:
        module: Any = inspect.getmodule(getattr(catalogue(), name))
        click.echo(inspect.getsource(module), nl=False)
        return
    rows = []
    for listed in catalogue().__all__:
        model = getattr(catalogue(), listed)
        columns = ", ".join("dosing records" if x == "events" else x for x in inspect.signature(model).parameters)
        rows.append((listed, f"{model.__doc__.splitlines()[0]} Columns: {columns}."))
    formatter = click.get_current_context().make_formatter()
    formatter.write_dl(rows)
    click.echo(formatter.getvalue(), nl=False)


def _say(step: str) -> None:
    click.echo(step, err=True)


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    """A Dask client, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise click.ClickException("--scheduler needs Dask. Install ppnlme with its extra: ppnlme[dask].") from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise click.ClickException(
            f"Cannot connect to a Dask scheduler at {address!r}: {error}. Check the address (tcp://host:port), and "
            "that the scheduler is running."
        ) from error
    with client:
        yield client
