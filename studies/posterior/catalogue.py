"""The marginal sampler on every model of the catalogue, with the designs of the catalogue's tests made smaller."""

import functools
import runpy

from common.provenance import STUDIES

import ppnlme
from posterior.measuring import Row, Work, sampled

_SUBJECTS, _WITH_FEW_ROWS = 12, 60
_SOLVED = ("michaelis_menten", "turnover")  # ODE models, which go last, since they cost most
_DISCRETE = ("binary", "count", "ordinal", "time_to_event")


def catalogue() -> Work:
    """`covered` counts the true values that lie within their 95% intervals."""
    cases = runpy.run_path(str(STUDIES.parent / "tests" / "models" / "test_catalogue.py"))["CASES"]

    def row(name: str) -> Row:
        (design, truth, options), model = cases[name], getattr(ppnlme.models, name)
        subjects = design["ID"].unique()[: _WITH_FEW_ROWS if name in _DISCRETE else _SUBJECTS]
        data = ppnlme.simulate(model, design[design["ID"].isin(subjects)], params=truth, seed=18, **options)
        fit = ppnlme.fit(model, data, init=truth, precision=0.2, progress=False, **options)
        result, found = sampled(fit, sampler="marginal", draws=500)
        table, values = result.summary(), fit.basis.scalars.start
        covered = (table["lower"] <= values) & (values <= table["upper"])
        return found | {"subjects": len(subjects), "parameters": len(table), "covered": int(covered.sum())}

    for name in sorted(cases, key=_SOLVED.__contains__):
        yield name, functools.partial(row, name)
