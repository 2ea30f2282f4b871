"""The interval methods of a coverage study: reading them, checking them, and what each keeps of one data set."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ppnlme._errors import brief
from ppnlme._estimation import Fit
from ppnlme._execution import check_count
from ppnlme._inference.bootstrap import bootstrapping, require_applicable
from ppnlme._inference.confint import CURVES, calibrated, check_replicates
from ppnlme._inference.posterior import posterior, read_priors
from ppnlme._inference.profile import Profile, choose, profiles
from ppnlme._inference.sir import resample
from ppnlme._inference.wald import INFORMATIONS, wald
from ppnlme._program import Program, require_normal

Methods = str | Iterable[str] | Mapping[str, Any]

PROFILED = ("profile", "confint")  # they take `parameters`, and reach a `max_level`
_OPTIONS = {
    **dict.fromkeys(bootstrapping.METHODS, ("replicates", "strata", "within_subject", "standard_errors", "precision")),
    **dict.fromkeys(INFORMATIONS, ()),
    "sir": ("draws", "samples", "rounds"),
    "profile": ("parameters", "max_level"),
    "confint": ("parameters", "max_level", "replicates"),
    "bayes": ("priors", "sampler", "draws", "chains", "warmup", "thin", "target_acceptance"),
}

# The axes of what a method keeps of one data set, where it has any. The first is always over the scalar names.
AXES = {
    "estimate": ("parameter",),
    "se": ("parameter",),
    "replicates": ("parameter", "replicate"),
    "replicate_se": ("parameter", "replicate"),
    "draws": ("parameter", "draw"),
    "value": ("parameter", "side", "point"),
    "deviance": ("parameter", "side", "point"),
    "beyond": ("parameter", "side"),
    **{name: ("parameter",) for name in CURVES if name.startswith("root_")},
}


@dataclass(frozen=True)
class Method:
    label: str
    name: str
    options: Mapping[str, Any]

    def check(self, program: Program) -> None:
        """Raise now what would otherwise count as a failure on every data set."""
        if self.name in bootstrapping.METHODS:
            program.table.strata(self.options.get("strata"))
            require_applicable(program, self.name)
        elif self.name == "linearised":
            require_normal(program)
        elif self.name in PROFILED:
            choose(program.parameters.layout, self.options.get("parameters"))
            if self.options.get("replicates") is not None:
                check_replicates(self.options["replicates"])
        elif self.name == "bayes":
            read_priors(program.parameters, self.options.get("priors"))

    def as_json(self) -> dict[str, Any]:
        return {"label": self.label, "name": self.name, "options": _plain(self.options)}

    def apply(self, fit: Fit, seed: int) -> dict[str, Any]:
        """All that later intervals of any level need, and the `doubts` that the method would have warned of."""
        if self.name in bootstrapping.METHODS:
            return self._bootstrap(fit, seed)
        if self.name in INFORMATIONS:
            found = wald(fit, self.name)
            return _facts(found.summary()["estimate"], found.summary()["se"], found.warnings)
        if self.name in PROFILED:
            return self._profiled(fit, seed)
        sampler: Any = resample if self.name == "sir" else posterior
        drawn = sampler(fit, **self.options, workers=1, seed=seed, progress=False)
        draws, table = fit.basis.layout.from_dataset(drawn.draws), drawn.summary()
        return _facts(table["estimate"], table["se"], drawn.warnings) | {"draws": draws.reshape(-1, len(table)).T}

    def _profiled(self, fit: Fit, seed: int) -> dict[str, Any]:
        options, names = {**self.options, "workers": 1, "seed": seed, "progress": False}, list(fit.basis.layout.names)
        result = profiles(fit, **options) if self.name == "profile" else calibrated(fit, **options)
        curves = (result.walks if isinstance(result, Profile) else result.curves).reindex(parameter=names)
        kept = {name: curves[name].values for name in CURVES if name in AXES and name in curves}
        return _facts(fit.basis.scalars.estimate, result.printed()["se"].reindex(names), result.warnings) | kept

    def _bootstrap(self, fit: Fit, seed: int) -> dict[str, Any]:
        options = dict(self.options)
        count = options.pop("replicates")
        job = bootstrapping.replicator(fit, self.name, **options, seed=seed)
        replicate = job.prepare()
        outcomes = [replicate(number) for number in range(count)]
        usable = np.array([outcome["status"] == "ok" for outcome in outcomes])
        if usable.sum() < 2:
            reason = next((outcome["status"] for outcome in outcomes if outcome["status"] != "ok"), "")
            return {"status": f"fewer than two replicates are usable: {reason}"}
        values, errors = (np.array([outcome[name] for outcome in outcomes]).T for name in ("estimate", "se"))
        doubts = [*fit.warnings, *(["Over 5% of the replicates are missing."] * bool(usable.mean() < 0.95))]
        doubts += getattr(job.scheme, "doubts", ())
        facts = _facts(values[:, usable].mean(axis=1), values[:, usable].std(axis=1, ddof=1), doubts)
        facts["replicates"] = np.where(usable, values, np.nan)
        return facts | ({"replicate_se": errors} if options["standard_errors"] else {})


def _facts(estimate: Any, se: Any, doubts: Iterable[str]) -> dict[str, Any]:
    return {"status": "ok", "estimate": np.asarray(estimate), "se": np.asarray(se), "doubts": " ".join(doubts)}


def read_methods(methods: Methods, replicates: int, standard_errors: bool) -> tuple[Method, ...]:
    """`replicates` and `standard_errors` are the defaults of the bootstraps."""
    if not isinstance(methods, Mapping):
        methods = [methods] if isinstance(methods, str) or not isinstance(methods, Iterable) else list(methods)
        if not all(isinstance(name, str) for name in methods):
            raise ValueError(f"methods lists names, or is a mapping such as {_EXAMPLE}, not {brief(methods)}.")
        methods = {name: name for name in methods}
    if not methods:
        raise ValueError(f"methods is empty. Choose from {', '.join(map(repr, _OPTIONS))}.")
    found = []
    for label, entry in methods.items():
        name, options = _name_and_options(label, entry)
        if name not in _OPTIONS:
            raise ValueError(f"There is no method {name!r}. Choose from {', '.join(map(repr, _OPTIONS))}.")
        if unknown := [option for option in options if option not in _OPTIONS[name]]:
            raise ValueError(
                f"In a study, {name} has no option {unknown[0]!r}. It has: {', '.join(_OPTIONS[name]) or 'none'}."
            )
        if name in bootstrapping.METHODS:
            options = {"replicates": replicates, "standard_errors": standard_errors, **options}
            if check_count(options["replicates"], "replicates") < 2:
                raise ValueError("A bootstrap needs at least 2 replicates to give an interval.")
        found.append(Method(str(label), name, options))
    return tuple(found)


_EXAMPLE = '{"own": ("cnp", {"within_subject": True})}'


def _name_and_options(label: str, entry: Any) -> tuple[str, dict[str, Any]]:
    match entry:
        case str(name) | [str(name)]:
            return name, {}
        case [str(name), Mapping() as options] | {"method": str(name), **options}:
            return name, {str(option): value for option, value in options.items()}
    raise ValueError(
        f"methods maps a label to a name and its options, as in {_EXAMPLE}, not {brief(label)} to {entry!r}."
    )


def _plain(value: Any) -> Any:
    """Options as JSON. A prior becomes its family and its numbers, so that a checkpoint tells one from another."""
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(item) for item in (value if isinstance(value, list | tuple) else sorted(value))]
    if value is None or isinstance(value, str):
        return value
    leaves, structure = jax.tree.flatten(value)
    if jax.tree_util.treedef_is_leaf(structure) and np.asarray(value).dtype != object:
        return np.asarray(value).tolist()
    family = " ".join(re.findall(r"CustomNode\((\w+)", str(structure))) or type(value).__name__
    return {"family": family, "numbers": [np.asarray(x).tolist() for x in leaves if np.asarray(x).dtype != object]}
