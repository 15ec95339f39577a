"""The ``jaxccsi`` command. It parses, calls the public API and prints; it holds no numerics."""

import atexit
import gc
import sys
import warnings

import typer

from jaxccsi.base.errors import InputError, QualityWarning, SolverError, is_out_of_memory
from jaxccsi.base.files import recorded_inputs
from jaxccsi.base.version import __version__
from jaxccsi.cli import checks, files, inversion, reproduction, simulation
from jaxccsi.cli.options import Sectioned
from jaxccsi.cli.output import note
from jaxccsi.cli.process import prompt_exit

app = typer.Typer(
    help="Turn microwave scattering measurements into images of permittivity and conductivity.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    inversion.demo,
    inversion.invert,
    files.info,
    files.plot,
    files.convert,
    simulation.simulate,
    checks.check_gradients,
    checks.check_device,
    reproduction.reproduce,
):
    app.command(cls=Sectioned)(command)


def _print_version(requested: bool) -> None:
    if requested:
        typer.echo(f"jaxccsi {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version."
    ),
) -> None:
    pass


def _collect_garbage_rarely() -> None:
    """Imports and tracing make millions of lasting objects. Scanning them took a fifth of a run."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # the process is ours
        _collect_garbage_rarely()
    with prompt_exit(owns_process=arguments is None), warnings.catch_warnings(), recorded_inputs():
        warnings.simplefilter("always", QualityWarning)
        warnings.showwarning = lambda message, *where, **more: note(f"Warning: {message}")
        try:
            app(arguments, prog_name="jaxccsi")
        except (InputError, SolverError, OSError) as error:
            note(f"Error: {error}")
            sys.exit(1)
        except (MemoryError, RuntimeError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            note("Error: The machine ran out of memory. Use larger cells or fewer frequencies.")
            sys.exit(1)
