"""MkDocs hooks: the site's pages that come from the README, the examples and the code."""

import html
import importlib
import re
from pathlib import Path
from typing import Any

import typer
from mkdocs.structure.files import File, Files

from rcdh_keras.cli.main import app

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    pages = {"index.md": _text("README.md"), "examples.md": _examples()}
    for name in ("savedmodels/README.md", "examples/quickstart.ipynb"):
        pages[name] = _text(name)
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Fills the reference in, and turns links that suit a checkout into the site's."""
    markdown = re.sub(r"<!-- __all__ of (\S+) -->", lambda found: _members(found[1]), markdown)
    markdown = markdown.replace("<!-- commands -->", _commands())
    markdown = re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](examples.md#\1py)", markdown)
    for old, new in [
        ("](examples)", "](examples.md)"),
        ("](docs/", "]("),
        ("](../docs/", "](../"),
        ("](../savedmodels/", "](savedmodels/"),
    ]:
        markdown = markdown.replace(old, new)
    return markdown


def _text(name: str) -> str:
    return (ROOT / name).read_text("utf-8")


def _examples() -> str:
    files = sorted((ROOT / "examples").glob("*.py"))
    parts = [f"## {file.name}\n\n```python\n{file.read_text('utf-8')}```\n" for file in files]
    return "\n".join(["# Examples\n\nThese lie in the checkout's folder `examples`.\n", *parts])


def _members(package: str) -> str:
    module = importlib.import_module(package)
    names = [name for name in module.__all__ if name[0].isupper() or not _is_room(module, name)]
    return "\n".join(f"::: {package}.{name}\n" for name in names)


def _is_room(module: Any, name: str) -> bool:
    return name == "baselines" or Path(module.__path__[0], name).is_dir()


def _commands() -> str:
    group: Any = typer.main.get_command(app)
    named = {"rcdh": group} | {f"rcdh {name}": one for name, one in group.commands.items()}
    return "\n".join(_command(name, command) for name, command in named.items())


def _command(name: str, command: Any) -> str:
    context = command.context_class(command, info_name=name)
    usage = " ".join([name, *command.collect_usage_pieces(context)])
    lines = [f"## {name}\n", f"{command.help}\n", f"```text\n{usage}\n```\n"]
    lines += ["| Argument or flag | Meaning |", "|---|---|"]
    for flag, meaning in filter(None, (one.get_help_record(context) for one in command.params)):
        cells = f"<code>{html.escape(flag)}</code>", html.escape(meaning, quote=False)
        lines.append("| {} | {} |".format(*(cell.replace("|", "&#124;") for cell in cells)))
    return "\n".join([*lines, ""])
