"""`dwda experiment`: the scripts of experiments/, from an installed package."""

import argparse
import ast
import sys
from importlib import import_module
from pathlib import Path

HELP = "Run one of the experiments behind the manual's figures. Without a name, list them."
_PACKAGE = "dwda_torch.experiments"


def scripts(folder: Path) -> dict[str, str]:
    """Every script of a folder that has a `main(argv)`, with the first line of its docstring."""
    found = {}
    for path in sorted(folder.glob("[!_]*.py")):
        module = ast.parse(path.read_text("utf-8"))
        functions = [node for node in module.body if isinstance(node, ast.FunctionDef)]
        if any(function.name == "main" and function.args.args for function in functions):
            found[path.stem] = (ast.get_docstring(module) or "").partition("\n")[0]
    return found


def listed(found: dict[str, str]) -> str:
    return "\n".join(f"  {name:<13}{line}" for name, line in found.items())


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
        script = import_module(f"{_PACKAGE}.{args.name}")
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
