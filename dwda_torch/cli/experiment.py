"""`dwda experiment`: the scripts of experiments/, from an installed package."""

import argparse
import ast
import sys
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

HELP = "Run one of the experiments behind the manual's figures. Without a name, list them."
_PACKAGE = "dwda_torch.experiments"


class Script(NamedTuple):
    #: Its path below the package, as in "paper.noise".
    module: str
    #: The first line of its docstring.
    about: str


def scripts(root: Path) -> dict[str, Script]:
    """Every script that has a `main(argv)`. Benchmarks need a checkout, so they are left out."""
    found = {}
    for path in sorted(set(root.rglob("[!_]*.py")) - set(root.glob("benchmarks/*"))):
        module = ast.parse(path.read_text("utf-8"))
        functions = [node for node in module.body if isinstance(node, ast.FunctionDef)]
        if any(function.name == "main" and function.args.args for function in functions):
            about = (ast.get_docstring(module) or "").partition("\n")[0]
            found[path.stem] = Script(".".join(path.relative_to(root).with_suffix("").parts), about)
    return found


def listed(found: dict[str, Script]) -> str:
    return "\n".join(f"  {name:<13}{script.about}" for name, script in found.items())


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME")
    parser.add_argument(
        "options", nargs=argparse.REMAINDER, help="its own, such as --quick, --out or --help"
    )


def run(args: argparse.Namespace) -> None:
    found = scripts(Path(import_module(_PACKAGE).__path__[0]))
    if args.name is None:
        print(f"Run one with: dwda experiment NAME [--quick]\n\n{listed(found)}")
        return
    if args.name not in found:
        raise ValueError(f"There is no experiment {args.name!r}; choose from {', '.join(found)}")
    try:
        script = import_module(f"{_PACKAGE}.{found[args.name].module}")
    except ModuleNotFoundError as error:
        if error.name != "sklearn":
            raise
        raise ValueError(f"{args.name} needs scikit-learn; run pip install scikit-learn") from None
    # argparse takes the name in its messages from there.
    command, sys.argv[0] = sys.argv[0], f"dwda experiment {args.name}"
    try:
        script.main(args.options)
    finally:
        sys.argv[0] = command
