"""The paragraph of methods names what a run did, and nothing else."""

import re

import numpy as np
import pytest

import l2l0ops as lo
from tests.recipes.faulty_scans import half_turn, phantom
from tests.recipes.pictures import flat, noisy

DRAFT = {"effort": 0.25, "nonconvex_weight": 0}


def methods(recipe, *arguments, **options):
    return recipe(*arguments, full_output=True, **options)[1].methods


def test_references_are_numbered_as_they_are_cited():
    text = methods(lo.denoise, noisy(flat(24, 30)), priors=["tv"], parameters={"strength": 2})
    paragraph, references = text.split("\n\n")
    assert re.findall(r"\[(.*?)\]", paragraph) == ["1", "2", "3"]
    assert "total variation [1]" in paragraph
    assert paragraph.endswith("Stein's unbiased risk estimate [3], and then multiplied by 2.")
    first, second, third = references.splitlines()
    assert re.fullmatch(r"\[1\] L. I. Rudin.*Physica D 60, 1992\.", first)
    assert ("Chouzenoux" in second, "Ramani" in third) == (True, True)


def test_a_scan_names_only_the_corrections_that_it_needed():
    angles = half_turn(40)
    exact = phantom(48).sinogram(lo.ParallelBeam(angles, columns=48))
    clean = np.random.default_rng(0).normal(exact / exact.max(), 0.005)
    faulty = clean + 0.2
    faulty[7, 20] -= 2
    before = methods(lo.reconstruct, clean, angles, center=23.5, parameters=DRAFT)
    after = methods(lo.reconstruct, faulty, angles, parameters=DRAFT)
    words = ["Zingers", "open beam", "centre of rotation", "Ring", "aligned", "chosen"]
    assert [word for word in words if word in before] == []
    assert [word for word in words if word in after] == words[:3]


@pytest.mark.parametrize(("rows", "criterion"), [(slice(None), "Stein"), (slice(150), "held-out")])
def test_invert_names_the_criterion_that_its_operator_allowed(rows, criterion):
    matrix = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 300))).Q[rows]
    y = noisy(matrix @ flat(300))
    assert criterion in methods(lo.invert, matrix, y, priors=["tv"])
