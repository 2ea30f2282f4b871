"""Several methods' intervals side by side."""

from collections import Counter
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._results.base import check_level


class Comparable(Protocol):
    """A result with intervals."""

    @property
    def method(self) -> str: ...

    def summary(self, level: float = 0.95) -> pd.DataFrame: ...


def compare(*results: Comparable, level: float = 0.95) -> xr.Dataset:
    """Each result's `estimate`, `se`, `lower` and `upper`, over `method` × `parameter`.

    A parameter that a result lacks is NaN there. Pick a method with ``.sel({"method": "cnp"})``: xarray takes the
    keyword in ``.sel(method=...)`` for its own option.

    Args:
        *results: Any results with intervals. Those of the same method are numbered: ``cnp``, ``cnp (2)``.
        level: The level of the intervals.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> table = ppnlme.compare(fit, ppnlme.asymptotic(fit, "sandwich"))
        >>> round(float(table["se"].sel({"method": "sandwich", "parameter": "CL"})), 1)
        0.2
    """
    level = check_level(level)
    if not results:
        raise ValueError("compare needs at least one result, as in compare(fit, boot).")
    for position, result in enumerate(results, 1):
        if not (isinstance(getattr(result, "method", None), str) and hasattr(result, "summary")):
            raise TypeError(
                f"Argument {position} of compare is a {type(result).__name__}, not a result with intervals. "
                "Pass results one by one and the level by name, as in compare(fit, boot, level=0.9)."
            )
    tables = [result.summary(level) for result in results]
    parameters = list(dict.fromkeys(name for table in tables for name in table.index))
    tables = [table.reindex(parameters) for table in tables]
    return xr.Dataset(
        {
            column: (("method", "parameter"), np.array([table[column] for table in tables], dtype=float))
            for column in ("estimate", "se", "lower", "upper")
        },
        coords={"method": distinct_labels([result.method for result in results]), "parameter": parameters},
        attrs={"level": level},
    )


def distinct_labels(methods: Sequence[str]) -> list[str]:
    """The labels in order, with a number after each repeat.

    >>> distinct_labels(["np", "np", "np (2)"])
    ['np', 'np (3)', 'np (2)']
    """
    labels: list[str] = []
    seen: Counter[str] = Counter()
    for method in methods:
        seen[method] += 1
        while seen[method] > 1 and f"{method} ({seen[method]})" in methods:
            seen[method] += 1
        labels.append(method if seen[method] == 1 else f"{method} ({seen[method]})")
    return labels
