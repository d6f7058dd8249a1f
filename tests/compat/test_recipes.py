import ast
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.compat.pilots import Pilot
from cupyrecon.compat.recipes import RECIPES, Recipe
from cupyrecon.compat.runs import in_edition
from tests.helpers import small_scan

PACKAGE = Path(cr.__file__).parent
OUTSIDE_COMPAT = [path for path in PACKAGE.rglob("*.py") if "compat" not in path.parts]


def test_no_code_outside_compat_compares_the_edition():
    comparisons = [
        f"{path.name}:{node.lineno}"
        for path in OUTSIDE_COMPAT
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Compare) and "edition" in ast.unparse(node).lower()
        if not isinstance(node.ops[0], ast.Is | ast.IsNot)
    ]
    assert comparisons == []


def test_the_code_asks_for_every_behaviour_of_a_recipe():
    source = " ".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    assert [own.name for own in fields(Recipe) if f"recipe.{own.name}" not in source] == []


def test_a_pilot_leaves_no_parameter_to_the_methods_defaults():
    unused = {"iterations", "beta", "beta_growth", "cg_steps", "transform"}  # by some, or by all
    for recipe in RECIPES.values():
        for pilot in (own for own in vars(recipe).values() if isinstance(own, Pilot)):
            assert set(cr.KtSLR.names()) - unused <= pilot.parameters.keys()


@pytest.fixture
def part(tmp_path):
    scan = small_scan()[1]
    np.savez(tmp_path / "scan.npz", kspace=scan.kspace, mask=scan.mask)
    return cr.load(tmp_path / "scan.npz", coils=2)[0]


def test_a_part_that_is_read_again_keeps_the_callers_arrays(part):
    sens = np.ones((2, 32, 32))
    again = in_edition(replace(part, sens=sens), 1)
    assert (again.options.edition, again.options.coils) == (1, 2)
    assert again.sens is sens


def test_a_part_is_not_read_again_if_its_samples_were_changed_or_its_file_is_gone(part, tmp_path):
    edited = replace(part, kspace=part.kspace.copy())
    edited.kspace[0] = 0
    assert in_edition(edited, 1) is edited
    (tmp_path / "scan.npz").unlink()
    assert in_edition(part, 1) is part
