import itertools

import numpy as np

from cupyrecon.quality.lesions import plan_lesions

ROWS, COLUMNS = np.ogrid[:128, :128]
DISC = (np.hypot(ROWS - 64, COLUMNS - 64) < 55).astype(float)


def test_lesions_lie_apart_inside_the_body_and_a_large_one_needs_one_solve():
    (lesions,) = plan_lesions(DISC, np.ones(20, bool))
    assert len({lesion.kind for lesion in lesions}) == 5
    assert all(DISC[tuple(lesion.voxels.T)].all() for lesion in lesions)
    assert {(own.kind[0], len(own.voxels)) for own in lesions} == {(3, 9), (5, 21)}
    centres = [lesion.voxels.mean(axis=0) for lesion in lesions]
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(centres, 2)) > 10


def test_every_kind_gets_its_turn_in_a_tiny_image_and_none_falls_on_an_empty_frame():
    sampled = np.arange(9) % 4 == 0
    lesions = [own for solve in plan_lesions(np.ones((4, 4)), sampled) for own in solve]
    assert len({lesion.kind for lesion in lesions}) == 5
    assert all(own.curve[sampled].max() > 0.4 and not own.curve[~sampled].any() for own in lesions)
