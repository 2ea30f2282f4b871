"""`population`: mark a program as one for all subjects at once."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ppnlme._errors import ModelError, brief
from ppnlme._program.tracing import inside_handlers, name_of


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """What `population` returns. Its name and source are the program's, and its arguments those that take columns."""

    program: Callable[..., Any]
    count: str | None
    constants: Mapping[str, Any]

    def __call__(self, **arguments: Any) -> Any:
        return self.program(**self.constants, **arguments)

    def __repr__(self) -> str:
        return line_to_write(self.program, self.count)

    @property
    def __name__(self) -> str:
        return name_of(self.program)

    @property
    def __wrapped__(self) -> Any:
        function = inside_handlers(self.program)
        return getattr(function, "func", function)

    @property
    def __signature__(self) -> inspect.Signature:
        arguments = inspect.signature(inside_handlers(self.program)).parameters
        return inspect.Signature([x for name, x in arguments.items() if name not in (self.count, *self.constants)])


def population(program: Callable[..., Any], *, count: str | None = None, **constants: Any) -> Population:
    """A model made of a NumPyro program for all subjects at once, with priors, as it is written for MCMC.

    A latent site that grows with the number of subjects is a random effect, whether it grows by a plate,
    `sample_shape`, `expand` or the shape of an argument. Under a `reparam` handler, that is the site which the handler
    adds. Any other latent site is a population parameter, within the support of its prior. It starts at the prior's
    median; or its mean, where NumPyro has no quantile; or else the middle of its support. A `numpyro.param` gets the
    default prior. A deterministic site that mixes subjects is left out, and the printed fit says so.

    Args:
        program: Its arguments get columns over all rows, and the subject column arrives as NumPy integers 0, 1, … in
            order of first appearance. An argument in `covariates` gets a value for each subject, or for each row if the
            program runs only that way. Whole numbers arrive as integers if the program indexes with them.
        count: The argument that gets the number of subjects.
        **constants: Values for the arguments of their names.

    Only the subject column is concrete, so compute on the others with `jax.numpy`. The exception is ``np.unique(arm)``
    of whole numbers or categories, which gives the levels: those listed, or else those of the whole fitted table. Pass
    any other number that decides a shape as a constant.

    **What raises `ModelError`**, and the cure

    - Coupled subjects: ``x - x.mean()`` over all rows, or effects that sum to zero or are correlated between subjects.
      Centre the column beforehand, and draw each subject's effects on their own.
    - Crossed or outer random effects: a site that does not grow, with a prior that depends on another site, or its
      non-centred form ``sd * z[item]``. Give it a prior of plain numbers and no scaling, which makes fixed effects of
      it, or make its groups the subjects.
    - The number of subjects written out, ``.expand([20])``. Take it from `count`.
    - Subjects counted by another column than the subject column. Name that one in `subject`.
    - An array with a value per subject. Make it a column, and list it in `covariates`.
    - A `factor` that counts once for the whole population. Write it as a parameter's prior.
    - A loop over subjects, with a site for each. Use a plate.

    Examples:
        >>> import numpyro, numpyro.distributions as dist, pandas as pd, ppnlme
        >>> def heights(ID, n, y=None):
        ...     mean = numpyro.sample("mean", dist.Normal(170.0, 20.0))
        ...     with numpyro.plate("subjects", n):
        ...         own = numpyro.sample("own", dist.Normal(mean, 8.0))
        ...     numpyro.sample("y", dist.Normal(numpyro.deterministic("height", own[ID]), 0.5), obs=y)
        >>> model = ppnlme.population(heights, count="n")
        >>> ppnlme.predict(model, pd.DataFrame({"ID": ["a", "a", "b"]}))["height"].tolist()
        [170.0, 170.0, 170.0]
    """
    if isinstance(program, Population):
        return population(program.program, count=count or program.count, **{**program.constants, **constants})
    if not callable(program):
        raise ModelError(f"population takes a function, a NumPyro program for all subjects, not {brief(program)}.")
    if count is not None and not isinstance(count, str):
        raise ModelError(
            f"count names the argument that gets the number of subjects, as in count='n', not {brief(count)}."
        )
    arguments = inspect.signature(inside_handlers(program)).parameters
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    for name in filter(None, (count, *constants)):
        if name not in arguments and not takes_any:
            raise ModelError(f"{name_of(program)} has no argument {name!r}. It has: {', '.join(arguments)}.")
    if count in constants:
        raise ModelError(f"{count!r} gets the number of subjects, so it cannot be a constant too. Leave out {count}=.")
    return Population(program, count, constants)


def line_to_write(program: Callable[..., Any], count: str | None = None) -> str:
    counted = "" if count is None else f', count="{count}"'
    return f"ppnlme.population({name_of(program)}{counted})"


def if_for_population(program: Callable[..., Any], count: str | None = None) -> str:
    """The cure for a program that may be one for all subjects."""
    return (
        f"If the program is for the whole population, with priors, pass {line_to_write(program, count)} as the model; "
        f"on the command line, add --population{'' if count is None else f' --count {count}'}."
    )
