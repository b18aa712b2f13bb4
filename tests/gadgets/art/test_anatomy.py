"""The default chain on measured brains, against the scan's clean original or its second take."""

import numpy as np
import pytest
from anatomy import degraded, folded, gain_db, load, one_coil, taken_twice, to_image, to_k
from scenes import result


@pytest.fixture(scope="module")
def coils(data):
    return load(data, "brain_gre")[0]


@pytest.fixture(scope="module")
def brain(coils):
    return one_coil(coils)


@pytest.mark.parametrize(("lines", "snr", "least"), [("full", 6, 4), ("partial", 12, 1), ("random", 20, 4)])
def test_one_coil_under_a_strong_phase(brain, lines, snr, least):
    case = degraded(brain, snr, lines)
    found = result(case.scan)
    assert gain_db(found.pixels, case) > least
    assert not found.warnings


def test_sixteen_coils_unfold_four_aliases(coils):
    case = degraded(coils, 100, "r4")
    found = result(case.scan)
    assert gain_db(found.pixels, case) > 9
    assert not found.warnings
    assert "PecosMapSets" not in found.attributes


def test_a_head_that_folds_over_gets_a_second_set_of_maps(coils):
    case = degraded(folded(coils, 72), 60, "r2")
    found = result(case.scan)
    assert found.attributes["PecosMapSets"] == "2"
    assert gain_db(found.pixels, case) > 3


@pytest.mark.parametrize("lines", ["full", "random"])
def test_the_noise_of_a_low_field_scan_is_found_without_a_noise_scan(data, lines):
    case = taken_twice(load(data, "lowfield_flair")[:, :, 2:3, :116], lines)
    found = result(case.scan)
    in_image = case.sigma * np.sqrt(np.count_nonzero(case.k))
    assert float(found.attributes["PecosNoise"]) == pytest.approx(in_image, 0.15)
    assert gain_db(found.pixels, case) > 2.8


def test_lesions_of_four_pixels_keep_most_of_their_contrast(brain):
    plain = degraded(brain, 10)
    spots = np.zeros(plain.truth.shape)
    for y, x in np.ndindex(2, 2):
        spots[0, 44 + y : 90 : 11, 46 + x : 84 : 9] = 3 * plain.sigma
    marked = degraded(to_k(to_image(brain) * (1 + spots / np.maximum(plain.truth, 1e-9))), 10)
    before, after = (result(case.scan).pixels / np.sqrt(spots.size) for case in (plain, marked))
    assert (after - before)[spots > 0].mean() > 0.65 * spots.max()


def test_regular_gaps_that_leave_an_alias_are_warned_of_with_its_place(data):
    brain = one_coil(load(data, "brain_t1")[0])
    found = result(degraded(brain, 30, "r2").scan)
    assert "aliasing may remain" in found.warnings
    assert "mm along the phase axis" in found.warnings
    assert float(found.attributes["PecosAliasing"]) > 0.05


def test_more_aliases_than_coils_can_part_are_warned_of(coils):
    assert "aliasing may remain" in result(degraded(coils, 200, "r8").scan).warnings
