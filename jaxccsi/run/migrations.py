"""Bring the results and checkpoints of earlier format versions up to the newest, in memory."""

import json
import re

import numpy as np

from jaxccsi.base.errors import InputError
from jaxccsi.base.version import NEWEST_VERSION
from jaxccsi.io.netcdf import Group
from jaxccsi.run.record import Cause

# Version 1 told why a run ended in words only.
CAUSES_IN_WORDS = {
    "were asked for": Cause.ITERATIONS,
    "iterations were done": Cause.STAGE_LIMIT,
    "Gauss-Newton step": Cause.CONVERGED,
    "was interrupted": Cause.INTERRUPTED,
    "still going": Cause.UNFINISHED,
    "had finished": Cause.FINISHED,
}


def upgraded(root: Group) -> Group:
    """``format_version`` stays, to tell where the contents came from."""
    if root.attributes.get("kind") not in ("result", "checkpoint"):
        raise InputError(
            "It holds no result. Make one with 'jaxccsi invert', or open measurements with read()."
        )
    for version in range(root.attributes["format_version"], NEWEST_VERSION):
        if version in MIGRATIONS:  # version 3 only added variables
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
    if "known_objects" in attributes:  # a result that served as one was spelled out in full
        whole = r"^\(Result\((grid=Grid\(.*?\)\), permittivity=\w+, conductivity=\w+), .*"
        attributes["known_objects"] = re.sub(whole, r"(Image(\1))", attributes["known_objects"])
    for segment in (own.attributes for name, own in root.groups.items() if name.startswith("leg")):
        segment["solver"], shape = segment.pop("label").rsplit(" on ", 1)
        segment["shape"] = json.dumps([int(count) for count in shape.split(" × ")])
        segment["cause"], segment["inherited"] = _cause(segment["reason"]), 0


def _cause(reason: str) -> Cause:
    return next((cause for words, cause in CAUSES_IN_WORDS.items() if words in reason), Cause.RULE)


MIGRATIONS = {1: _from_version_1}
