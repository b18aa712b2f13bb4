"""inspect, simulate, replay and compare with a Pulseq file, as a user types them."""

import runpy
import shlex

import numpy as np
import pytest
from documented import ROOT
from pulseq_sequences import FOV, LINES, N, gradient_echo, likeness, picture, samples, spectrum, spiral, written

from pecos_stream import reconstruct
from pecos_stream.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        with pytest.raises(SystemExit) as end:
            main(shlex.split(line))
        out, err = capsys.readouterr()
        assert end.value.code == status, err
        return out + err

    return command


def test_the_example_rare_end_to_end(run):
    sequence = runpy.run_path(ROOT / "examples/low_field_rare.py")["rare"]((32, 32, 8))
    assert sequence.check_timing()[0]
    sequence.write("rare.seq", v141_compat=True)
    report = run("inspect rare.seq")
    assert "32 x 32 x 8 over 220 x 220 x 180 mm" in report
    assert "suits PECOS  yes" in report
    assert "TE 10 ms, TR 500 ms" in report
    run("simulate --seq rare.seq --noise 0.005 -o scan.h5 --truth TRUE.NPY")
    truth = np.load("TRUE.NPY")
    (pecos,), (fft,) = reconstruct("scan.h5", seq="rare.seq"), reconstruct("scan.h5", "fft")
    assert likeness(pecos.data, truth) > max(0.9, likeness(fft.data, truth))
    # The same from pypulseq's own k, so that our reading of the file is not on both sides.
    k = sequence.calculate_kspace()[0] * np.array([[0.22], [0.22], [0.18]])
    signal = spectrum(k, 3)
    signal[:160] = 1e-6 * np.random.default_rng(0).standard_normal(320).view(complex)
    (image,) = reconstruct(signal, seq="rare.seq")
    assert likeness(image.data, picture(32, 32, 8)) > 0.97


@pytest.mark.parametrize(
    ("lines", "verdict", "coverage"),
    [
        (range(-6, 16), "yes: the centre is full", "71% of k-space, 100% with its mirror image; full out to 6"),
        ([*range(-16, -4, 2), *range(-4, 4), *range(4, 16, 2)], "only with several coils", "full out to 4"),
        ([*range(-15, -4, 2), *range(-4, 4), *range(4, 16, 2)], "partly", "100% with its mirror image"),
        (range(-16, 16, 2), "poorly", "full out to 0"),
    ],
)
def test_inspect_says_whether_a_sequence_suits(run, lines, verdict, coverage):
    written(gradient_echo(lines), "a.seq")
    report = run("inspect a.seq")
    assert f"suits PECOS  {verdict}" in report
    assert coverage in report
    assert f"|{''.join('#' if ky in lines else ' ' for ky in LINES)}|" in report


def test_simulate_plays_a_spiral_and_cuts_each_slice_where_it_lies(run):
    written(spiral(), "spiral.seq")
    run("simulate --seq spiral.seq --object spins:0.25,-0.125 -o a.h5")
    assert np.unravel_index(reconstruct("a.h5", "fft")[0].data.argmax(), (N, N)) == (12, 24)
    written(gradient_echo([{"ky": ky, "slice_m": z * FOV} for ky in LINES for z in (0.22, -0.24)]), "two.seq")
    run("simulate --seq two.seq --object head -o b.h5 --truth b.npy")
    low, high = sorted(reconstruct("b.h5", "fft"), key=lambda image: image.head.slice)
    truth = np.load("b.npy")
    assert likeness(low.data, truth[0]) > 0.95 > likeness(low.data, truth[1])
    assert likeness(high.data, truth[1]) > 0.95
    assert "not with --seq" in run("simulate --seq two.seq --trajectory radial -o c.h5", 1)


def test_the_commands_take_a_sequence_and_any_file_name(run):
    written(sequence := gradient_echo(), "a.seq")
    np.save("$x^$.npy", samples(sequence))
    run("replay $x^$.npy --seq a.seq --chain fft --matrix 48,48 -o image.npy")
    assert likeness(np.load("image.npy"), picture(48, 48)) > 0.995
    assert "32 different ones in a frame" in run("inspect $x^$.npy --seq a.seq")
    assert "| mirrored |" in run("compare $x^$.npy --seq a.seq --chain fft --drop mirrored")
    assert "holds no samples" in run("replay a.seq -o image.png", 1)
