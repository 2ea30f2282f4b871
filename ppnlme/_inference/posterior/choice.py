"""Which sampler `auto` takes. The choice depends on no clock, so a seed gives the same draws on every machine."""

import math

from ppnlme._errors import brief
from ppnlme._inference.posterior.marginal.estimator import MANY_EFFECTS
from ppnlme._program import Program

SAMPLERS = ("auto", "marginal", "nuts")
_MOST_PARAMETERS = 20  # importance sampling loses efficiency with each, and NUTS hardly any
_HOPELESS = 8.0  # a variance of the log-likelihood that the highest effort cannot bring under 2


def choose_sampler(asked: str, program: Program, tuned: bool, spread: bool) -> str:
    """`tuned` says that an option of NUTS was given, and `spread` that a client or a checkpoint was."""
    if not isinstance(asked, str) or asked not in SAMPLERS:
        raise ValueError(f"sampler must be one of {', '.join(map(repr, SAMPLERS))}, not {brief(asked)}.")
    if asked == "auto":
        asked = "nuts" if tuned else "marginal" if spread or suits_marginal(program) else "nuts"
    if asked == "nuts" and spread:
        raise ValueError(
            "client= and checkpoint= belong to the marginal sampler, but this call asks for NUTS, by sampler=, "
            "warmup=, thin= or target_acceptance=. Leave out one or the other."
        )
    return asked


def suits_marginal(program: Program) -> bool:
    return program.parameters.size <= _MOST_PARAMETERS


def tolerated_noise(asked: str, program: Program, spread: bool) -> float:
    """The variance of the log-likelihood at which `auto` turns to NUTS after all. Many effects can cause it, if they
    are far from normal. With few, what makes the likelihood noisy makes NUTS mix badly too."""
    return _HOPELESS if asked == "auto" and not spread and program.dimension >= MANY_EFFECTS else math.inf
