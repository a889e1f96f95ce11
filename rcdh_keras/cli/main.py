"""Gathers the commands, and turns a user's mistake into a short message."""

import functools
import io
import logging
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from rcdh_keras import __version__
from rcdh_keras.cli import (
    cache,
    demo,
    editing,
    encoding,
    evaluation,
    indexing,
    search,
    serve,
    startup,
    training,
)
from rcdh_keras.cli.options import with_flag_groups
from rcdh_keras.errors import InputError
from rcdh_keras.methods import load_plugin

_plugins: list[Path] = []
_PREPARATIONS = {
    "demo_command": startup.choose_tensorflow,
    "export_command": startup.prepare_for_an_export,
    "search_command": startup.prepare_for_one_query,
}


def _after_plugins(run: Callable[..., None]) -> Callable[..., None]:
    """They load the back end, so they wait until the command's own flags have been read."""

    @functools.wraps(run)
    def with_plugins(**values: Any) -> None:
        if prepare := _PREPARATIONS.get(run.__name__):
            prepare()
        for file in _plugins:
            load_plugin(file)
        run(**values)

    return with_plugins


app = typer.Typer(
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo_command,
    evaluation.inspect_command,
    training.train_command,
    evaluation.evaluate_command,
    evaluation.compare_command,
    evaluation.audit_command,
    encoding.export_command,
    encoding.encode_command,
    indexing.index_command,
    indexing.update_command,
    indexing.merge_command,
    editing.labels_command,
    editing.remove_command,
    editing.undo_command,
    indexing.optimize_command,
    search.search_command,
    encoding.tag_command,
    serve.serve_command,
    training.benchmark_command,
    cache.cache_command,
):
    name = command.__name__.removesuffix("_command")
    app.command(name)(with_flag_groups(_after_plugins(command)))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rcdh-keras {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
    plugin: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Run this file of your own methods. May be repeated."),
    ] = None,
) -> None:
    """Multi-label image search by deep hashing. Start with `rcdh demo`."""
    _plugins[:] = plugin or ()


def main() -> None:
    startup.configure_back_end()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For names that the terminal lacks.
    warnings.filterwarnings("ignore", module=r"PIL\.")  # On odd metadata, without a file's name.
    # They log each failure that we then explain.
    logging.getLogger("pymilvus.decorators").addFilter(lambda record: False)
    logging.getLogger("tifffile").addFilter(lambda record: False)
    warnings.showwarning = _show_warning
    try:
        app()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        print(f"Error: {_cause(error)}", file=sys.stderr)
        sys.exit(2)


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
