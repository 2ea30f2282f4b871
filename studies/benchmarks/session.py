"""What a user does in a new process, timed in CPU seconds: `python session.py ROW CASE.json` prints the figures.

It runs under any checkout of ppnlme, so it uses only public names and imports nothing else from the studies.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

Figures = dict[str, Any]
SCHEMES = ("case", "par", "np", "cnp")
CALLS = (*SCHEMES, "confint", "forecast_typical", "forecast_new", "forecast_individual")
SEEDS = 5


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    began = clock()
    work()
    return clock() - began


class Session:
    def __init__(self, case: dict[str, Any]) -> None:
        import pandas as pd

        import ppnlme

        self.ppnlme, self.case, self.model = ppnlme, case, getattr(ppnlme.models, case["model"])
        self.fit_table: Any = partial(ppnlme.fit, self.model, progress=False, **case["options"])
        self.imports, self.table = time.process_time(), pd.read_csv(case["table"])
        self.last: Any = None

    def fit(self, **options: Any) -> None:
        self.last = self.fit_table(self.table, **options)

    def first(self) -> Figures:
        took = seconds(self.fit)
        found = {"imports": self.imports, "fit": took, "whole": self.imports + took, "converged": self.last.converged}
        return found | {name: self.last.estimates[name].item() for name in self.case["typical"]}

    def again(self) -> Figures:
        """The same fit a second time in the process counts as its arithmetic, less any tracing that it reports.

        The scatter of a long fit would hide the rest, so that is also taken for the main thread, which does no E steps.
        """
        began, took, middle = time.thread_time(), seconds(self.fit), time.thread_time()
        second, waited = _with_waits(self.fit)
        found = {"imports": self.imports, "fit": took, "arithmetic": second - waited, "beyond": took - second + waited}
        return found | {"beyond_in_main_thread": (middle - began) - (time.thread_time() - middle) + waited}

    def refit(self) -> Figures:
        """Numbers of compilations."""
        import jax

        self.fit(precision=1)
        events, name, table = list[str](), self.case["typical"][0], self.table
        jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
        value, observed = self.last.estimates[name].item(), table.index[table.get("EVID", 0 * table["ID"]) == 0]
        variance = next(str(x) for x in self.last.estimates if str(x).startswith("omega2"))
        changes = {
            "fixed": {"fixed": {name: value}},
            "fixed_value": {"fixed": {name: 1.1 * value}},
            "fixed_name": {"fixed": {variance: 0.0}},
            "init": {"init": self.case["options"].get("init", {}) | {name: 1.1 * value}},
            "fewer_rows": {"data": table.drop(index=observed[[1, len(observed) // 2, -1]])},
            "fewer_subjects": {"data": table[~table["ID"].isin(table["ID"].unique()[[1, -1]])]},
        }
        found = {}
        for label, change in changes.items():
            events.clear()
            self.fit_table(**{"data": table, "precision": 1} | change)
            found[label] = sum(event.endswith("backend_compile_duration") for event in events)
        return found

    def after(self) -> Figures:
        """Tracing and compiling: what one first call takes beyond a second, or the waits that it reports if longer."""
        self.fit()
        name, ppnlme, quiet = self.case["call"], self.ppnlme, {"workers": 1, "progress": False}
        if name in SCHEMES:
            call = partial(ppnlme.bootstrap, self.last, name, replicates=2, **quiet)
        elif name == "confint":
            call = partial(ppnlme.confint, self.last, self.case["typical"][0], replicates=20, **quiet)
        else:
            patient = self.table[self.table["ID"] == self.table["ID"].iloc[0]].iloc[:-1]
            call = partial(ppnlme.forecast, self.last, patient, of=name.removeprefix("forecast_"), draws=100, **quiet)
        took, waited = _with_waits(call)
        return {name: max(took - seconds(call), waited)}

    def seeds(self) -> Figures:
        """The fit of each seed, once compiled. With the first's wait added, it is what a first fit would take."""
        self.fit()
        took = [seconds(partial(self.fit, seed=seed)) for seed in range(SEEDS)]
        return {"seed_0": took[0], "best": min(took), "worst": max(took)}

    def replicates(self) -> Figures:
        """Per CPU second, once compiled."""
        self.fit()
        found, count = {}, self.case["replicates"]
        for name in ("case", "cnp"):
            run = partial(self.ppnlme.bootstrap, self.last, name, workers=1, progress=False)
            run(replicates=1)
            found[name] = count / seconds(partial(run, replicates=count))
        return found

    def interval(self) -> Figures:
        """`confint` beside 2,000 cnp replicates, once compiled."""
        self.fit()
        confint, cnp = (
            partial(x, self.last, workers=1, progress=False) for x in (self.ppnlme.confint, self.ppnlme.bootstrap)
        )
        confint(self.case["typical"][0], replicates=20)
        cnp(replicates=1)
        return {"confint": seconds(confint), "cnp": seconds(partial(cnp, replicates=2000))}

    def bootstraps(self) -> Figures:
        """A first fit and then each scheme, compilation included, with the replicates that failed."""
        found, count = self.first(), self.case["replicates"]
        for name in SCHEMES:
            began = time.process_time()
            boot = self.ppnlme.bootstrap(self.last, name, replicates=count, workers=1, progress=False)
            found |= {name: time.process_time() - began, f"{name}_failed": int(sum(boot.replicates["status"] != "ok"))}
        return found | {"replicates": count}

    def cores(self) -> Figures:
        """By the clock on the wall, once compiled."""
        self.fit(precision=1)
        took, peak = seconds(self.fit, time.perf_counter), Path("/proc/self/status").read_text().split("VmHWM:")[1]
        return {"seconds": took, "gigabytes": int(peak.split()[0]) / 2**20, "result": repr(self.last.log_likelihood)}


def _with_waits(work: Callable[[], object]) -> tuple[float, float]:
    """Its seconds, and those in which the progress line would say that it traces or compiles."""
    watchers, marks = getattr(sys.modules.get("ppnlme._compiling"), "WATCHERS", []), list[tuple[float, str]]()
    watchers.append(lambda doing: marks.append((time.process_time(), doing)))
    took = seconds(work)
    watchers.pop()
    return took, sum(end - start for (start, doing), (end, _) in pairwise(marks) if doing)


if __name__ == "__main__":
    given = json.loads(Path(sys.argv[2]).read_text())
    if given.get("cores"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: given["cores"]])
    warnings.simplefilter("ignore")
    print(json.dumps(getattr(Session(given), sys.argv[1])()))
