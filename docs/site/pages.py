"""Write the site's pages into a directory: the manual as it is, an API reference and a gallery of the examples."""

import ast
import inspect
import re
import shutil
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import gpufk

ROOT = Path(__file__).resolve().parents[2]
# By the start of the module that defines a name.
SECTIONS = {
    "gpufk.running": "Solving",
    "gpufk.problem.models": "Models",
    "gpufk.problem.laws": "Laws of links",
    "gpufk.problem.constraints": "Constraints",
    "gpufk.problem.distributions": "Uncertain starts and parameters",
    "gpufk.problem.loads": "Loads",
    "gpufk.problem.quantities": "Quantities",
    "gpufk.problem.methods": "Methods",
    "gpufk.results": "Results",
    "gpufk.base.errors": "Errors and warnings",
}


def as_markdown(docstring: str) -> str:
    """Entries such as `a, b: ...` become a list, and no formula is taken for emphasis or a link."""
    lines, in_list = [], False
    for line in docstring.splitlines():
        if in_list or not line.startswith("    "):  # or else it is a displayed formula
            line = re.sub(r"(`[^`]*`)|([*\[<])", lambda match: match[1] or "\\" + match[2], line)
        if entry := re.match(r"([a-z_0-9]+(?:, [a-z_0-9]+)*): (.*)", line):
            line, in_list = f"- **{entry[1]}**: {entry[2]}", True
        in_list = in_list and bool(line)
        lines.append(line)
    return "\n".join(lines)


def parameters_of(thing: Any) -> str:
    signature = inspect.signature(thing)
    plain = [
        own.replace(annotation=own.empty)
        for own in signature.parameters.values()
        if own.name != "self" and own.name[0] != "_"
    ]
    text = str(signature.replace(parameters=plain, return_annotation=signature.empty)).replace("<factory>", "...")
    return re.sub(r"(\w+)\(\w+=[^()]*\)", r"\1(...)", text)  # a method that is a default would list all its own


def entry(name: str, thing: Any, fence: str = "````") -> str:
    members = []
    if isinstance(thing, property):
        kind, parameters = "property", ""
    elif not inspect.isclass(thing):
        kind = "classmethod" if inspect.ismethod(thing) else "function" if fence == "````" else "method"
        parameters = parameters_of(thing)
    elif issubclass(thing, Exception):
        kind, parameters = "exception", ""
    else:
        kind, parameters = "class", parameters_of(thing)
        for key, member in inspect.getmembers(thing):
            function = member.fget if isinstance(member, property) else member
            is_ours = inspect.isroutine(function) and "gpufk" in str(getattr(function, "__module__", ""))
            if (
                key[0] != "_"
                and is_ours
                and callable(function)
                and not (issubclass(thing, list) and hasattr(list, key))
            ):
                members.append(entry(key, member, fence="```"))
    text = as_markdown(inspect.getdoc(thing) or "")
    return "\n\n".join([f"{fence}{{py:{kind}}} {name}{parameters}", text, *members, fence])


def reference() -> str:
    entries = defaultdict(list)
    for name in gpufk.__all__:
        if callable(thing := getattr(gpufk, name)):
            (title,) = (title for module, title in SECTIONS.items() if thing.__module__.startswith(module))
            entries[title].append(entry(name, thing))
    sections = (f"## {title}\n\n" + "\n\n".join(entries[title]) for title in SECTIONS.values())
    return "\n\n".join(["# API reference", "```{py:module} gpufk\n```", gpufk.__doc__ or "", *sections])


def gallery() -> str:
    sections = ["# Gallery", "Each example runs as `python examples/NAME.py picture.png`, with the `plot` extra."]
    for script in sorted((ROOT / "examples").glob("*.py")):
        about = (ast.get_docstring(ast.parse(script.read_text("utf-8"))) or "").splitlines()[0].partition(" Run: ")[0]
        sections += [
            f"## {script.stem.replace('_', ' ').title()}",
            f"{about} [{script.name}](examples/{script.name})",
            f"![{about}](docs/images/{script.stem}.png)",
            f"```{{literalinclude}} examples/{script.name}\n:start-at: import\n```",
        ]
    return "\n\n".join(sections)


def front_page() -> str:
    """The README, whose table of the manual also gives the order of the pages."""
    readme = (ROOT / "README.md").read_text("utf-8")
    pages = re.findall(r"^\| \[.*?\]\((docs/.*?)\.md\)", readme, re.MULTILINE)
    return "\n".join([readme, "```{toctree}", ":hidden:", "", *pages, "gallery", "reference", "```"])


def write(target: Path) -> None:
    for folder in ("docs", "examples"):
        shutil.rmtree(target / folder, ignore_errors=True)
        shutil.copytree(ROOT / folder, target / folder, ignore=shutil.ignore_patterns("site", "__pycache__"))
    for file in ("LICENSE", "CITATION.cff"):
        shutil.copy(ROOT / file, target)
    for name, text in {"index": front_page(), "gallery": gallery(), "reference": reference()}.items():
        (target / f"{name}.md").write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
