"""Gathers the site's pages in build/manual: from here, the README, the examples and the code."""

import html
import importlib
import inspect
import re
import shutil
from pathlib import Path
from typing import Any

import typer

from rcdh_keras.cli.main import app

ROOT = Path(__file__).parents[1]
_INNER_PAGES = ("architecture.md", "formats.md", "internals.md")


def gather(out: Path) -> None:
    shutil.rmtree(out, ignore_errors=True)
    shutil.copytree(ROOT / "docs", out, ignore=shutil.ignore_patterns("*.py"))
    for name in ("savedmodels/README.md", "examples/quickstart.ipynb"):
        (out / name).parent.mkdir()
        shutil.copy(ROOT / name, out / name)
    shutil.copy(ROOT / "README.md", out / "index.md")
    shutil.copy(ROOT / "CHANGELOG.md", out)
    (out / "examples.md").write_text(_examples(), "utf-8")
    for page in out.rglob("*.md"):
        page.write_text(_for_the_site(page.read_text("utf-8")), "utf-8")


def _for_the_site(markdown: str) -> str:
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


def _examples() -> str:
    files = sorted((ROOT / "examples").glob("*.py"))
    parts = [f"## {file.name}\n\n```python\n{file.read_text('utf-8')}```\n" for file in files]
    return "\n".join(["# Examples\n\nThese lie in the checkout's folder `examples`.\n", *parts])


def _members(package: str) -> str:
    """Without its packages, which have pages or sections of their own."""
    module = importlib.import_module(package)
    members = {name: getattr(module, name) for name in module.__all__}
    return "\n".join(
        f"::: {getattr(member, '__module__', package)}.{name}\n"
        for name, member in members.items()
        if not inspect.ismodule(member)
    )


def signatures() -> str:
    """The page that lists the public names, for those who read a clone."""
    packages = ["", ".layers", ".losses", ".losses.baselines", ".metrics", ".data", ".methods"]
    lines = ["# Signatures\n\n`make docs` writes this page from the code."]
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py")]
    text = "".join(page.read_text("utf-8") for page in pages if page.name not in _INNER_PAGES)
    shown = set(re.findall(r"(?:[.`]|def )(\w+)[(`]", text))
    for package in packages:
        module = importlib.import_module(f"rcdh_keras{package}")
        lines.append(f"\n## `rk{package}`\n\n```text")
        for name in sorted(module.__all__, key=str.lower):
            if callable(member := getattr(module, name)):
                lines += _signature_lines(name, member, shown)
        lines.append("```")
    return "\n".join([*lines, ""])


def _signature_lines(name: str, member: Any, shown: set[str]) -> list[str]:
    """A class is followed by those of its methods that the manual or an example has `shown`."""
    if not inspect.isclass(member):
        return [name + _arguments(member)]
    own = [kind for kind in member.__mro__ if kind.__module__.startswith("rcdh_keras")]
    keras_own = {key for kind in member.__mro__ if kind not in own for key in vars(kind)}
    starts = [key for kind in own for key in ("__init__", "__new__") if key in vars(kind)]
    lines = [name + (_arguments(getattr(member, starts[0])) if starts else "")]
    for key in sorted({key for kind in own for key in vars(kind)} & shown - keras_own):
        if not key.startswith("_") and inspect.isfunction(method := getattr(member, key, None)):
            lines.append(f"    .{key}{_arguments(method)}")
    return lines


def _arguments(function: Any) -> str:
    found = inspect.signature(function).parameters.values()
    public = [one for one in found if one.name != "self" and not one.name.startswith("_")]
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in public]))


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
        cells = (
            f"<code style=white-space:nowrap>{html.escape(flag)}</code>",
            html.escape(meaning, quote=False),
        )
        lines.append("| {} | {} |".format(*(cell.replace("|", "&#124;") for cell in cells)))
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    (ROOT / "docs/reference/signatures.md").write_text(signatures(), "utf-8")
    gather(ROOT / "build/manual")
