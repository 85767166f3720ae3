"""The import-linter contract that keeps each subpackage's private modules and names its own."""

import ast
from pathlib import Path

from importlinter import Contract, ContractCheck, output

ROOT = Path(__file__).parent.parent


def private_imports(source, subpackage):
    """The line and the dotted name of each import of something private to another subpackage.

    `_core` and `_estimation` are private to the package as a whole, so any layer may use them.
    """
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = [node.module or ""] if isinstance(node, ast.ImportFrom) else []
            for name in (".".join([*prefix, alias.name]) for alias in node.names):
                root, *parts = name.split(".")
                is_foreign = root == "realize" and parts[:1] != [subpackage]
                if is_foreign and any(part.startswith("_") for part in parts[1:]):
                    yield node.lineno, name


class NoPrivateImports(Contract):
    def check(self, graph, verbose):
        found = [
            f"{path.relative_to(ROOT)}:{line} imports {name}"
            for path in sorted((ROOT / "realize").rglob("*.py"))
            for line, name in private_imports(
                path.read_text("utf-8"), path.relative_to(ROOT).parts[1]
            )
        ]
        return ContractCheck(kept=not found, metadata={"found": found})

    def render_broken_contract(self, check):
        for line in check.metadata["found"]:
            output.print_error(line)
        output.print_error("Move it to a lower layer, or list it in that subpackage's internal.py.")
