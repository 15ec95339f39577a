"""The result file, and its exports to MATLAB and ParaView."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxccsi.base.errors import InputError
from jaxccsi.base.files import storable
from jaxccsi.base.version import NEWEST_VERSION, __version__
from jaxccsi.instrument.ports import PortFit
from jaxccsi.io import netcdf
from jaxccsi.io.arrays import write_mat
from jaxccsi.io.materials import background_of
from jaxccsi.io.names import METRES
from jaxccsi.io.netcdf import STACKED, Group
from jaxccsi.run import region_fit
from jaxccsi.run.record import LAYERS, Assessment, Cause, History, Record, Verdict
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.image import Dispersion, Image
from jaxccsi.scene.materials import split_permittivity

HISTORY_PREFIX = "history_"
TERM_VARIABLE = "term_variable_"
COMPLEX_PARTS = ("_re", "_im")
UNSAFE = re.compile(r"[/\x00-\x1f\x7f\ud800-\udfff]|\s$")  # a slash would make a group


PORT_DIMENSIONS = {
    "frequencies": ("port_frequency",),
    "sending": ("port_frequency", "source"),
    "sensing": ("port_frequency", "receiver"),
    "stated": ("antenna", "axis"),
    "positions": ("antenna", "axis"),
    "misfit_before": ("port_frequency",),
    "misfit": ("port_frequency",),
}
REMARKS = ("doubts", "findings")
PORT_TEXTS = ("findings", "doubts", "swaps")


def grid_to_group(grid: Grid) -> Group:
    names = "xyz"[: len(grid.shape)]
    group = Group({f"{axis}_min": start for axis, start in zip(names, grid.corner, strict=True)})
    group.attributes["cell"] = grid.cell
    for axis, centres in zip(names, grid.axes, strict=True):
        group.add(axis, centres, axis, units="m", long_name="cell centre")
    if grid.region:
        group.add("inside", grid.inside.T, *names[::-1], long_name="1 where the cell was unknown")
    return group


def image_to_group(image: Image) -> Group:
    group, pixels = grid_to_group(image.grid), "zyx"[-len(image.grid.shape) :]
    group.add(
        "permittivity", image.permittivity, *pixels, units="1", long_name="relative permittivity"
    )
    group.add("conductivity", image.conductivity, *pixels, units="S/m", long_name="conductivity")
    if dispersion := image.dispersion:
        group.attributes["reference_frequency_hz"] = dispersion.reference
        group.attributes["dispersion_known_curves"] = dispersion.known
        group.add("table_frequency", dispersion.frequencies, "table_frequency", units="Hz")
        group.add("dispersion_curve", dispersion.curves, "curve", "table_frequency")
        group.add("dispersion_map", dispersion.maps, "curve", *pixels)
    return group


def image_from_group(group: Group) -> Image:
    layers, dispersion = (pixels_of(group, name) for name in ("permittivity", "conductivity")), None
    if "dispersion_map" in group.variables:
        dispersion = Dispersion(
            float(group.attributes["reference_frequency_hz"]),
            group.arranged("table_frequency", "table_frequency"),
            group.arranged("dispersion_curve", "curve", "table_frequency"),
            pixels_of(group, "dispersion_map", "curve"),
            group.attributes.pop("dispersion_known_curves", 1),
        )
    return Image(grid_from_group(group), *layers, dispersion=dispersion)


def _axes(group: Group) -> str:
    """A volume of which one z was selected is a plane."""
    return "xyz" if np.ndim(group.variables.get("z", 0)) else "xy"


def pixels_of(group: Group, name: str, *leading: str) -> np.ndarray:
    """A map with its axes ascending, however the file has been turned."""
    axes = _axes(group)[::-1]
    orders = (np.argsort(group.arranged(axis, axis)) for axis in axes)
    values = group.arranged(name, *leading, *axes)
    for axis, order in enumerate(orders, len(leading)):
        values = values.take(order, axis)
    return values


def grid_from_group(group: Group) -> Grid:
    """From the coordinates, which follow when the file is cropped, as its attributes do not."""
    names = _axes(group)
    axes = [np.sort(group.arranged(name, name)) * group.unit(name, METRES, "m") for name in names]
    cell, shape = float(np.ptp(axes[0])) / max(len(axes[0]) - 1, 1), tuple(map(len, axes))
    candidates = [Grid.from_corner([float(axis[0]) - cell / 2 for axis in axes], cell, shape)]
    *corner, stated = (
        group.attributes.pop(name, 0.0) for name in ("x_min", "y_min", "z_min", "cell")
    )
    # Where the attributes agree, they have the last digits, by which a resumed run knows its grid.
    if stated > 0:
        candidates.insert(0, Grid.from_corner(corner[: len(shape)], stated, shape))
    for grid in candidates:
        if np.allclose(np.concatenate(grid.axes), np.concatenate(axes), rtol=0, atol=1e-3 * cell):
            inside = pixels_of(group, "inside").T > 0 if "inside" in group.variables else None
            return grid if inside is None or not inside.any() else grid.masked(inside)
    raise InputError("Its x and y are not one even step apart. Crop or thin both axes alike.")


def to_group(result: Record) -> Group:
    group = image_to_group(result)
    if result.indicator is not None:
        del group.variables["permittivity"], group.variables["conductivity"]
    group.attributes = result.settings | group.attributes
    group.attributes |= {
        "format_version": NEWEST_VERSION,
        "stop_reason": result.stop_reason,
        "stop_cause": result.stop_cause.value,
        "solvers": json.dumps(result.solvers),
        "seconds": result.seconds,
        "stages": json.dumps(result.stages),
    }
    if result.notes:
        group.attributes["notes"] = json.dumps(result.notes)
    group.add("frequency", result.frequencies, "frequency", units="Hz")
    pixels = "zyx"[-len(result.grid.shape) :]
    group.add("background", result.background, *pixels)
    for name, unit in LAYERS.items():
        if (layer := getattr(result, name)) is not None:
            group.add(name, layer, *pixels, units=unit)
    if result.reference_frequency:
        group.attributes["reference_frequency_hz"] = result.reference_frequency
    if result.calibration:
        _store_ports(result.calibration, group)
    if result.regions:
        region_fit.store(result.regions, group)
    group.add("iteration", np.arange(1, len(result.cost) + 1), "iteration")
    group.add("cost", result.cost, "iteration")
    group.add("stage", result.stage, "iteration")
    store_histories(result.history, group)
    if result.variables:
        group.attributes["term_variables"] = json.dumps(_stored_tree(result.variables, group))
    if assessment := result.assessment:
        group.attributes |= {
            "likely_false": int(assessment.likely_false),
            "verdict": assessment.verdict.value,
            "evidence": json.dumps(assessment.evidence),
            "warnings": json.dumps(assessment.warnings),
        }
        for name in (*REMARKS, "rivals"):
            if texts := getattr(assessment, name):
                group.attributes[name] = json.dumps(texts, ensure_ascii=False)
        for name in ("misfit", "noise"):
            group.add(name, getattr(assessment, name), "frequency")
        for name in ("measured", "predicted", "mask"):
            group.add(name, getattr(assessment, name), *STACKED)
    return group


def from_group(group: Group) -> Record:
    attributes, variables = group.attributes, group.variables
    del attributes["kind"], attributes["format_version"]
    if "indicator" in variables:
        layers = split_permittivity(variables["background"], np.min(variables["frequency"]))
        for name, layer in zip(("permittivity", "conductivity"), layers, strict=True):
            group.add(name, layer, *group.layout["background"][0])
    image, assessment = image_from_group(group), None
    if "misfit" in variables:
        assessment = Assessment(
            misfit=group.arranged("misfit", "frequency"),
            noise=group.arranged("noise", "frequency"),
            measured=group.arranged("measured", *STACKED),
            predicted=group.arranged("predicted", *STACKED),
            mask=group.arranged("mask", *STACKED).astype(bool),
            likely_false=bool(attributes.pop("likely_false")),
            uncertain=attributes.pop("verdict", "") == Verdict.UNCERTAIN,
            evidence=json.loads(attributes.pop("evidence", "{}")),
            warnings=tuple(json.loads(attributes.pop("warnings"))),
            doubts=tuple(json.loads(attributes.pop("doubts", "[]"))),
            findings=tuple(json.loads(attributes.pop("findings", "[]"))),
            rivals=json.loads(attributes.pop("rivals", "{}")),
        )
    optional: dict[str, Any] = {
        name: pixels_of(group, name) for name in LAYERS if name in variables
    }
    if "region" in variables:
        optional["regions"] = region_fit.fetch(group, pixels_of(group, "region"))
    return Record(
        **vars(image),
        frequencies=group.arranged("frequency", "frequency"),
        background=pixels_of(group, "background"),
        cost=group.arranged("cost", "iteration"),
        history=_histories(group),
        stage=group.arranged("stage", "iteration"),
        stages=tuple(json.loads(attributes.pop("stages"))),
        stop_reason=attributes.pop("stop_reason"),
        stop_cause=Cause(attributes.pop("stop_cause")),
        solvers=tuple(json.loads(attributes.pop("solvers"))),
        seconds=attributes.pop("seconds"),
        reference_frequency=attributes.pop("reference_frequency_hz", None),
        calibration=_ports(group),
        notes=tuple(json.loads(attributes.pop("notes", "[]"))),
        variables=_fetched_tree(json.loads(attributes.pop("term_variables", "{}")), group),
        **optional,
        settings=attributes,
        assessment=assessment,
    )


def write_netcdf(result: Record, path: Path) -> None:
    netcdf.write(to_group(result), "result", path)


def _export_mat(result: Record, path: Path) -> None:
    group = to_group(result)
    versions = {"format_version": NEWEST_VERSION, "package_version": __version__}
    variables: dict[str, Any] = {}
    for name, values in group.variables.items():  # MATLAB's names are 63 plain characters
        name = re.sub(r"\W", "_", name, flags=re.ASCII)[:63]
        variables[f"{name[:58]}_{len(variables)}" if name in variables else name] = values
    attributes = netcdf.stored_attributes(group.attributes)
    write_mat(variables | versions | {"attributes": attributes}, path)


def _export_vtk(result: Record, path: Path) -> None:
    """Image data for ParaView, in metres. A plane becomes one layer of cells."""
    from pyevtk.hl import imageToVTK

    grid = result.grid
    layers = result.layers | ({"region": result.regions.labels} if result.regions else {})
    cells = {n: np.ascontiguousarray(np.atleast_3d(v.T)) for n, v in layers.items()}
    origin = tuple(map(float, (*grid.corner, 0)[:3]))  # it writes each number's repr
    written = Path(imageToVTK(str(path), origin, (float(grid.cell),) * 3, cells))
    # PyEVTK would put field data inside the piece and without their count, where VTK sees none.
    arrays = [_vtk_number("format_version", NEWEST_VERSION)]
    if assessment := result.assessment:
        arrays += [
            f"<!-- verdict: {assessment.verdict.value} -->",
            _vtk_number("likely_false", int(assessment.likely_false)),
            _vtk_texts("verdict", [assessment.verdict.value]),
            _vtk_texts("warnings", [*assessment.warnings, *result.notes]),
            *(
                _vtk_texts(name, list(getattr(assessment, name)))
                for name in REMARKS
                if getattr(assessment, name)
            ),
        ]
    field_data = "\n".join(["<FieldData>", *arrays, "</FieldData>", "<Piece"])
    try:
        path.write_bytes(written.read_bytes().replace(b"<Piece", field_data.encode(), 1))
    finally:
        written.unlink()


def _vtk_number(name: str, value: int) -> str:
    count = 'NumberOfTuples="1"'
    return f'<DataArray type="Int32" Name="{name}" {count} format="ascii">{value}</DataArray>'


def _vtk_texts(name: str, texts: list[str]) -> str:
    """VTK writes a text as the numbers of its bytes, and ends it with a zero."""
    codes = " ".join(str(byte) for text in texts for byte in storable(text).encode() + b"\0")
    count = f'NumberOfTuples="{len(texts)}"'
    return f'<Array type="String" Name="{name}" {count} format="ascii">{codes}</Array>'


WRITERS = {".nc": write_netcdf, ".mat": _export_mat, ".vti": _export_vtk}


def store_histories(history: dict[str, History], group: Group) -> None:
    """A name that NetCDF would misread is changed, and stands in the attribute ``term``."""
    for name, values in history.items():
        variable = UNSAFE.sub("_", HISTORY_PREFIX + name)
        while variable in group.variables or variable.endswith(COMPLEX_PARTS):
            variable += "_"
        attributes = {} if variable == HISTORY_PREFIX + name else {"term": name}
        group.add(variable, values, "iteration", **attributes)


def _histories(group: Group) -> dict[str, History]:
    names = (name for name in group.variables if name.startswith(HISTORY_PREFIX))
    return {
        group.layout[n][1].get("term", n.removeprefix(HISTORY_PREFIX)): group.variables[n]
        for n in names
    }


def _stored_tree(tree: Any, group: Group) -> Any:
    """A pytree as dictionaries and lists, with the name of a new variable in place of each leaf."""
    import jax

    children, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    if tree is None or (isinstance(tree, list | tuple) and not hasattr(tree, "_fields")):
        return tree and [_stored_tree(child, group) for child in tree]
    if children and not children[0][0]:  # it is a leaf
        count = sum(name.startswith(TERM_VARIABLE) for name in group.variables)
        group.add(name := f"{TERM_VARIABLE}{count}", tree)
        return name
    keys = (jax.tree_util.keystr(path, simple=True) for path, _ in children)
    return {key: _stored_tree(child, group) for key, (_, child) in zip(keys, children, strict=True)}


def _fetched_tree(tree: Any, group: Group) -> Any:
    if isinstance(tree, dict):
        return {key: _fetched_tree(child, group) for key, child in tree.items()}
    if isinstance(tree, list):
        return [_fetched_tree(child, group) for child in tree]
    return tree and group.variables[tree]


def _store_ports(ports: PortFit, group: Group) -> None:
    for name, dimensions in PORT_DIMENSIONS.items():
        group.add(f"ports_{name}", getattr(ports, name), *dimensions)
    group.attributes |= {f"ports_{name}": json.dumps(getattr(ports, name)) for name in PORT_TEXTS}
    group.attributes["ports_error"] = ports.error
    group.attributes["ports_antenna_model"] = ports.antenna_model
    if ports.liquid:
        group.add("ports_liquid", ports.liquid.relative(ports.frequencies), "port_frequency")


def _ports(group: Group) -> PortFit | None:
    if "ports_sending" not in group.variables:
        return None
    members: dict[str, Any] = {
        n: group.arranged(f"ports_{n}", *dimensions) for n, dimensions in PORT_DIMENSIONS.items()
    }
    members |= {
        name: tuple(json.loads(group.attributes.pop(f"ports_{name}"))) for name in PORT_TEXTS
    }
    if "ports_liquid" in group.variables:
        band = members["frequencies"]
        layers = split_permittivity(group.arranged("ports_liquid", "port_frequency"), band)
        members["liquid"] = background_of(band, *layers)
    members["antenna_model"] = group.attributes.pop("ports_antenna_model", "line")
    return PortFit(error=group.attributes.pop("ports_error"), **members)
