"""Coil arrays: maps, parallel imaging and compression, in both schedules."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import curved, error, result, textured

from pecos_stream import PecosError, sim
from pecos_stream.mrd.readout import Flag

TISSUE = sim.Picture(textured(64))
CONVERGED = {"default": {}, "art": {"art.relaxation": 0.5, "art.sweeps": 30}}


def array_scan(step, separate=False, coils=8, size=64, **faults):
    path = sim.cartesian(size, 2, lines=f"skipped:{step}", calibration=16, separate_calibration=separate)
    return sim.simulate(TISSUE, path, sim.Faults(**{"noise": 0.003, "coils": coils, "phase": curved} | faults))


@pytest.mark.parametrize("chain", CONVERGED)
@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("step", [2, 3, 4])
def test_parallel_imaging(chain, separate, step):
    scan = array_scan(step, separate, size=48)
    found = result(scan, chain, CONVERGED[chain])
    plain = error(result(scan, "fft").pixels, scan.truth)
    assert error(found.pixels, scan.truth) < min(0.05, 0.5 * plain)
    assert plain < 0.15  # the FFT uses the calibration lines too
    assert "alias" not in found.warnings


@pytest.mark.parametrize("chain", CONVERGED)
def test_a_separate_reference_of_another_contrast_and_phase_gives_only_the_maps(chain):
    scan = array_scan(3, separate=True, size=48)
    other = sim.simulate(sim.Picture(3 * textured(64, seed=1)), scan.trajectory, replace(scan.faults, phase=-2.0))
    readouts = [b if a.head.flags & Flag.CALIBRATION else a for a, b in zip(scan, other, strict=True)]
    found = result(replace(scan.scan, readouts=readouts), chain, CONVERGED[chain])
    assert found.attributes["PecosPhaseSource"] == "calibration lines"
    assert error(found.pixels, scan.truth) < 0.07


def test_the_constraint_lets_two_coils_unfold_more_than_two_pixels():
    scan = sim.simulate(TISSUE, sim.cartesian(64, 2, lines="mirrored:3"), sim.Faults(0.003, coils=2, phase=curved))
    free = result(scan, settings={"art.project": False})
    assert error(result(scan).pixels, scan.truth) < 0.7 * error(free.pixels, scan.truth)


def test_a_large_array_is_compressed_at_no_cost():
    scan = array_scan(3, coils=32)
    found, whole = result(scan), result(scan, settings={"compress.coils": 32})
    assert 8 <= int(found.attributes["PecosVirtualCoils"]) <= 12
    assert "PecosVirtualCoils" not in whole.attributes
    assert error(found.pixels, scan.truth) < 1.15 * error(whole.pixels, scan.truth)


def test_prewhitening_pays_with_a_noisy_channel():
    def quality(readouts, **settings):
        pixels = result(replace(scan.scan, readouts=readouts), settings=settings).pixels
        return np.diff((pixels / np.maximum(scan.truth, 0.3))[0, 20:44, 20:44]).std() / pixels.mean()

    scan, random, readouts = array_scan(2, noise=0.01), np.random.default_rng(1), []
    for readout in scan:
        readout.data[0] += 20 * scan.sample_noise * random.normal(size=2 * readout.data.shape[1]).view(complex)
        readouts.append(readout)
    unwhitened = quality(readouts[1:], **{"prewhiten.from_data": False})
    assert quality(readouts) < 0.7 * unwhitened
    assert quality(readouts[1:]) < 0.7 * unwhitened  # with no noise scan, by the band outside the FOV


def test_skipped_lines_without_any_calibration_are_warned_of():
    scan = sim.simulate(TISSUE, sim.cartesian(32, 2, lines="skipped:2"), sim.Faults(coils=4))
    assert "coil maps may be aliased" in result(scan).warnings


def test_a_mode_for_one_coil_is_refused_for_several():
    with pytest.raises(PecosError, match="is for one coil"):
        result(array_scan(2, size=32), settings={"phase_map.mode": "none"})


@pytest.mark.parametrize("offset", [0, 1])
def test_a_frame_with_no_centre_of_its_own_is_unfolded_even_without_its_middle_line(offset):
    faults = sim.Faults(0.002, coils=8, phase=curved)
    scan, whole = array_scan(3, separate=True, size=48), sim.simulate(TISSUE, sim.cartesian(48, 2), faults)
    other = sim.simulate(sim.Picture(3 * textured(64, seed=1)), scan.trajectory, faults)
    readouts = [each for each in other if each.head.flags & (Flag.CALIBRATION | Flag.NOISE)]
    readouts += [each for each in whole if each.head.step_1 % 3 == offset and not each.head.flags & Flag.NOISE]
    assert error(result(replace(scan.scan, readouts=readouts)).pixels, whole.truth) < 0.06
