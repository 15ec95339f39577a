"""Bring the results and checkpoints of earlier format versions up to the newest, in memory."""

import json
from collections.abc import Iterator

import numpy as np

from jaxccsi.base.errors import InputError
from jaxccsi.base.version import NEWEST_VERSION
from jaxccsi.io.netcdf import Group
from jaxccsi.run.record import Cause
from jaxccsi.run.storage import HISTORY_PREFIX, store_histories

# Version 1 told why a run ended in words only.
CAUSES_IN_WORDS = {
    "were asked for": Cause.ITERATIONS,
    "iterations were done": Cause.STAGE_LIMIT,
    "Gauss-Newton step": Cause.CONVERGED,
    "was interrupted": Cause.INTERRUPTED,
    "still going": Cause.UNFINISHED,
    "had finished": Cause.FINISHED,
}
HASHED_SINCE = 4  # the first version whose checkpoints hold today's hash of their measurements


def upgraded(root: Group) -> Group:
    """``format_version`` stays, to tell where the contents came from."""
    if root.attributes.get("kind") == "dataset":
        raise InputError("It holds a whole data set. Open it in Python, with Dataset.load().")
    if root.attributes.get("kind") == "series":
        raise InputError("It holds a whole series. Open it in Python, with Series.load().")
    if root.attributes.get("kind") not in ("result", "checkpoint"):
        raise InputError(
            "It holds no result. Make one with 'jaxccsi invert', or open measurements with read()."
        )
    for version in range(root.attributes["format_version"], NEWEST_VERSION):
        if version in MIGRATIONS:  # the others only added to what a file holds
            MIGRATIONS[version](root)
    return root


def _from_version_1(root: Group) -> None:
    attributes = root.attributes
    attributes["stop_cause"] = _cause(attributes["stop_reason"])
    band = np.ravel(root.variables.get("frequency", []))
    if len(band):
        attributes["reference_frequency_hz"] = float(band[len(band) // 2])
    labels = json.loads(attributes["stages"])
    attributes["solvers"] = json.dumps([label.rsplit(" on ", 1)[0] for label in labels])
    for segment in (
        group.attributes for name, group in root.groups.items() if name.startswith("leg")
    ):
        segment["solver"], shape = segment.pop("label").rsplit(" on ", 1)
        segment["shape"] = json.dumps([int(count) for count in shape.split(" × ")])
        segment["cause"], segment["inherited"] = _cause(segment["reason"]), 0


def _cause(reason: str) -> Cause:
    return next((cause for words, cause in CAUSES_IN_WORDS.items() if words in reason), Cause.RULE)


def _from_version_2(root: Group) -> None:
    """It stored each term's name as it was, so that some became groups or complex variables."""
    found = {name: values for name, values in _flattened(root) if name.startswith(HISTORY_PREFIX)}
    for name in [name for name in root.variables if name.startswith(HISTORY_PREFIX)]:
        del root.variables[name]
    store_histories({name.removeprefix(HISTORY_PREFIX): v for name, v in found.items()}, root)


def _flattened(group: Group) -> Iterator[tuple[str, np.ndarray]]:
    for name, values in group.variables.items():
        if term := group.layout[name][1].get("term"):
            yield HISTORY_PREFIX + term, values
        elif values.dtype.kind == "c":
            yield from ((f"{name}_re", values.real), (f"{name}_im", values.imag))
        else:
            yield name, values
    for name, child in group.groups.items():
        yield from ((f"{name}/{rest}", values) for rest, values in _flattened(child))


MIGRATIONS = {1: _from_version_1, 2: _from_version_2}
