"""Each term's history as a variable of the result file, whatever the term is called."""

import re
from collections.abc import Iterator

from jaxccsi.io.netcdf import Group
from jaxccsi.results.record import History

PREFIX = "history_"
COMPLEX_PARTS = ("_re", "_im")
UNSAFE = re.compile(r"[/\x00-\x1f\x7f]|\s$")  # a slash would make a group


def store(history: dict[str, History], group: Group) -> None:
    """A name that NetCDF would misread is changed, and stands in the attribute ``term``."""
    for name, values in history.items():
        variable = UNSAFE.sub("_", PREFIX + name)
        while variable in group.variables or variable.endswith(COMPLEX_PARTS):
            variable += "_"
        attributes = {} if variable == PREFIX + name else {"term": name}
        group.add(variable, values, "iteration", **attributes)


def fetch(group: Group) -> dict[str, History]:
    found = ((name, own) for name, own in _variables(group) if name.startswith(PREFIX))
    return {name.removeprefix(PREFIX): values for name, values in found}


def _variables(group: Group) -> Iterator[tuple[str, History]]:
    """Release 0.2.0 stored names as they were, so some became groups or complex variables."""
    for name, values in group.variables.items():
        if term := group.layout[name][1].get("term"):
            yield PREFIX + term, values
        elif values.dtype.kind == "c":
            yield from ((f"{name}_re", values.real), (f"{name}_im", values.imag))
        else:
            yield name, values
    for name, child in group.groups.items():
        yield from ((f"{name}/{rest}", values) for rest, values in _variables(child))
