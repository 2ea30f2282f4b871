"""Pad ragged subjects to a few shapes, but only where a comparison shows that it changes nothing."""

import contextlib
from typing import Any

import numpy as np

from ppnlme._data import Table
from ppnlme._program.batch import Batch, bucket_lengths, with_room
from ppnlme._program.binding import Subject
from ppnlme._program.building.probe import Probe
from ppnlme._program.parameters import Parameters
from ppnlme._program.structure import Structure

_TRACING_BUDGET = 1500  # equations, which every fit traces anew; a large program is run unpadded at only some lengths


def arrange(structure: Structure, parameters: Parameters, table: Table, columns: Subject) -> Probe:
    """Stack the subjects: padded into few shapes if that changes no result, else with one group for each length."""

    def probe(lengths: np.ndarray, chunked: bool) -> Probe:
        return Probe(structure, parameters, Batch.of(structure.binding, table, columns, lengths, chunked), not chunked)

    def if_harmless(lengths: np.ndarray) -> Probe | None:
        padded, distinct = probe(lengths, True), np.unique(counts[counts < lengths])
        affordable = max(2, _TRACING_BUDGET // padded.staged.size)
        chosen = distinct[np.unique(np.linspace(0, len(distinct) - 1, affordable).round().astype(int))]
        others = [np.where(np.isin(counts, chosen), counts, 0)]
        if len(chosen) < len(distinct):  # the rest are compared with one more row of padding
            others.append(np.where(counts < lengths, lengths + 1, 0))
        return padded if all(_agree(padded, probe(other, False), other > 0, table) for other in others) else None

    counts = np.bincount(table.subject_index)
    options = [bucket_lengths(counts)]
    # Observations that are not made from residuals are drawn by their place among the padded rows, so those must stay.
    if all(site.kind == "residual" for site in structure.endpoints.values()):
        options.insert(0, with_room(options[0], counts))
    for lengths in {x.tobytes(): x for x in options if (x != counts).any()}.values():
        # The program may not run at a length that no subject has; a true fault is raised again below.
        with contextlib.suppress(TypeError, ValueError, IndexError, KeyError):
            if padded := if_harmless(lengths):
                return padded
    return probe(counts, True)


def _agree(padded: Probe, other: Probe, subjects: np.ndarray, table: Table) -> bool:
    rows, lost, compared = subjects[table.subject_index], set[str](), set[str]()
    for values, coordinates in padded.random_points(len(subjects)):
        ours, theirs = padded(values, coordinates), other(values, coordinates)
        pairs = [(_totals(padded, ours)[subjects], _totals(other, theirs))]
        for name in padded.structure.per_row | padded.structure.per_subject:
            kept = rows if name in padded.structure.per_row else subjects
            pairs.append((_reported(padded, ours, name)[kept], _reported(other, theirs, name)))
        if not all(np.allclose(*pair, rtol=1e-9, atol=1e-12, equal_nan=True) for pair in pairs):
            return False
        for name, terms in (item for result in theirs for item in result["terms"].items()):
            lost |= set() if np.isfinite(terms).all() else {name}
            compared |= {name} if np.any(np.isfinite(terms) & (terms != 0)) else set()
    return lost <= compared  # a site without one finite term would agree with anything


def _totals(probe: Probe, results: list[Any]) -> np.ndarray:
    """Per subject, the sum of the finite terms and the number of the others: one NaN must not hide a difference."""
    totals = []
    for result, positions in zip(results, probe.batch.positions, strict=True):
        slots = len(positions)
        terms = np.hstack([np.zeros((slots, 0)), *(x.reshape(slots, -1) for x in result["terms"].values())])
        finite = np.isfinite(terms)
        totals.append(np.stack([np.sum(terms, axis=1, where=finite), np.sum(~finite, axis=1)], axis=1))
    return probe.batch.by_subject(totals)


def _reported(probe: Probe, results: list[Any], name: str) -> np.ndarray:
    gather = probe.batch.by_row if name in probe.structure.per_row else probe.batch.by_subject
    return gather([result["reported"][name] for result in results])
