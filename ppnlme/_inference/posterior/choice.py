"""Which sampler `auto` takes. The choice depends on no clock, so a seed gives the same draws on every machine."""

from ppnlme._errors import brief
from ppnlme._program import Program

SAMPLERS = ("auto", "marginal", "nuts")
# Importance sampling loses efficiency with each dimension, of the parameters or of a subject's integral, unlike NUTS.
_MOST_PARAMETERS, _MOST_EFFECTS = 20, 6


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
    return program.parameters.size <= _MOST_PARAMETERS and program.dimension <= _MOST_EFFECTS
