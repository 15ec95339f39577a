"""How options are declared and shown, and those that several commands share."""

from collections import defaultdict
from typing import Annotated, Any

import typer
from typer.core import TyperCommand


def option(metavar: str, help: str, *names: str, section: str | None = None) -> Any:
    return typer.Option(
        *names, metavar=metavar, help=help, show_default=False, rich_help_panel=section
    )


def flag(help: str, *names: str, section: str | None = None) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=section)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help)


class Sectioned(TyperCommand):
    """Plain help in sections. Typer's own sections need rich, which is slow to load."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(str(p.metavar) for p in self.params if _is_argument(p))]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[Any]] = defaultdict(list)
        for parameter in self.get_params(ctx):
            if _is_argument(parameter):
                sections["Arguments"].append((parameter.metavar, getattr(parameter, "help", "")))
            else:
                title = getattr(parameter, "rich_help_panel", None) or "Options"
                sections[title].append(parameter.get_help_record(ctx))
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)


def _is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


KNOWN = "Known objects such as a tank's wall, as .toml or .nc; needs --solver fdfd."
BACKGROUND = (
    "Around the antennas: EPS,SIGMA in S/m; a table of frequency_hz,permittivity,conductivity; "
    "debye:EPS,STEP,TAU,SIGMA; or cole-cole: with ALPHA too."
)
ENCLOSURE = "Of a circular metal wall about the origin, as in 135mm."
SOLVER = "FFT convolution (the default) or the paper's sparse matrix."

NoCache = Annotated[bool, flag("Neither read nor write the compilation cache.", "--no-cache")]
Overwrite = Annotated[bool, flag("Replace existing output files.", "--overwrite")]
