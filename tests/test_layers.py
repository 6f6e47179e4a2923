"""Each layer imports only from those above it."""

import ast

import pytest
from cases import ROOT

LAYERS = ["system", "hamiltonian", "solvers", "ground", "response", "properties", "io"]
SHARED = {"_files", "_types", "_units", "_parallel", "_ranks", "_version", "errors"}


def imports_of(layer, but=""):
    for path in (path for path in (ROOT / "pbcscf" / layer).rglob("*.py") if path.name != but):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_above(layer):
    used = {name[1] for name in imports_of(layer) if name[0] == "pbcscf"}
    assert used
    assert used <= SHARED | set(LAYERS[: LAYERS.index(layer) + 1])


def test_solvers_know_no_physics():
    names = list(imports_of("solvers"))
    assert {name[1] for name in names if name[0] == "pbcscf"} <= {"solvers", "_types", "errors"}
    assert not {name[0] for name in names} & {"pyscf", "ase", "spglib"}


@pytest.mark.parametrize("layer", LAYERS)
def test_the_periodic_classes_of_pyscf_are_not_the_engine(layer):
    assert ["pyscf", "pbc"] not in [name[:2] for name in imports_of(layer, but="pyscf_export.py")]
