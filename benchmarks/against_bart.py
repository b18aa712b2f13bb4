"""A warm server beside BART, in the same run, with both qualities.

    python benchmarks/against_bart.py [slices tv volume coils] [--plot FILE.png] [--picture FILE]

Our time runs from the first byte sent to the image received. BART's is that of its commands, on files in memory.
Where BART has a choice of settings, it gets the fastest that reaches our quality, or else its best and its quickest.
"""

import argparse
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from harness import Bart, encoded, exchange, row, server, side_by_side, table
from matplotlib.figure import Figure

from pecos_stream import sim
from pecos_stream.sim.options import subject_named
from pecos_stream.studies import psnr, ssim

SLICES = {
    "EPI 35 ms, ×12": sim.epi(35e-3, 12),
    "EPI 35 ms, ×120": sim.epi(35e-3, 120),
    "Spiral 50 ms, R = 2, ×100": sim.spiral(50e-3, 100, acceleration=2, rise_s=0),
}
ALONG_PATH = "-t traj kspace maps image"
FILES = set(ALONG_PATH.split())


@dataclass
class Result:
    work: str
    ours_s: float
    theirs_s: float


def slice_of(path):
    return sim.simulate(sim.shepp_logan(), path, sim.Faults(phase=0.7), matrix=120)


def contest(port, work, simulation, chain, bart, candidates, score, slack=0.0, rounds=5, others=()):
    """Each candidate is a ladder of settings with rising iterations, and a setting is a list of commands."""
    messages = encoded(simulation.scan, chain)
    ours = score(exchange(port, messages).pixels, simulation.truth)
    tried = []
    for ladder in candidates:
        for commands in ladder:
            image, seconds = bart.run(*commands)
            tried.append((score(np.nan_to_num(image), simulation.truth), seconds, commands))
            if tried[-1][0] >= ours - slack:
                break
    enough = [entry for entry in tried if entry[0] >= ours - slack]
    theirs, _, commands = min(enough, key=lambda entry: entry[1]) if enough else max(tried)
    _, _, ours_s, theirs_s = side_by_side(port, messages, bart, commands, rounds, others)
    digits = 3 if score is ssim else 1
    telling = [command.split() for command in commands if command.startswith(("ecalib", "pics"))]
    shown = "; ".join(" ".join(word for word in words if word not in FILES) for words in telling)
    scores = f"{ours:.{digits}f}", f"{theirs:.{digits}f}"
    row(work, f"{1e3 * ours_s:.0f}", f"{1e3 * theirs_s:.0f}", f"{theirs_s / ours_s:.1f}", *scores, f"`{shown}`")
    if not enough and len(tried) > 1:
        quality, seconds, _ = min(tried, key=lambda entry: entry[1])
        row("", "", f"{1e3 * seconds:.0f}", f"{seconds / ours_s:.1f}", "", f"{quality:.{digits}f}", "its quickest")
    return Result(work, ours_s, theirs_s)


def decimation(simulation):
    """BART's Cartesian tools want the readout's oversampling removed."""
    return ["fft -i 1 raw wide", f"resize -c 0 {simulation.matrix[0]} wide hybrid", "fft 1 hybrid kspace"]


def slices(port, subject):
    for work, path in SLICES.items():
        simulation = slice_of(path)
        with Bart.along_path(simulation) as bart:
            candidates = [[[f"pics -S -e -c -R S:0 -i 30 {ALONG_PATH}"]]]
            yield contest(port, work, simulation, "default", bart, candidates, ssim, rounds=25)
            if path is next(iter(SLICES.values())):
                others = [encoded(shrunk(simulation.scan, 1 - 1e-6 * step), "default") for step in (1, 2, 3)]
                work = "The same, as a new trajectory"
                yield contest(port, work, simulation, "default", bart, candidates, ssim, rounds=25, others=others)


def shrunk(scan, factor):
    """To the server, which keeps the tables of three trajectories, this is another one."""
    return replace(scan, readouts=[replace(each, trajectory=each.trajectory * factor) for each in scan.readouts])


def tv(port, subject):
    paths = {"EPI 35 ms": sim.epi(35e-3, 12), "spiral, R = 2": sim.spiral(50e-3, 10, acceleration=2, rise_s=0)}
    for work, path in paths.items():
        simulation = slice_of(path)
        options = product((0.001, 0.003, 0.01), (0.2, 0.5), ("", " -R S:0"))
        candidates = [
            [
                [f"pics -S -c -R T:3:0:{weight}{sign} -u {rho} -i {steps} {ALONG_PATH}"]
                for steps in (50, 60, 75, 100, 150)
            ]
            for weight, rho, sign in options
        ]
        with Bart.along_path(simulation) as bart:
            yield contest(port, f"`tv`: {work}", simulation, "tv", bart, candidates, ssim, slack=0.002, rounds=15)


def volume(port, subject):
    path = sim.cartesian((120, 120, 30), 6, partitions="partial:0.7")
    simulation = sim.simulate(sim.head_3d(), path, sim.Faults(noise=0.03, phase=1.0))
    first = decimation(simulation)
    penalties = ["S:0", "Q:0.01", *(f"{kind}:7:0:{weight}" for kind in "TW" for weight in (0.003, 0.01, 0.03))]
    candidates = [
        [[*first, f"pics -S -c -R {penalty} -i {steps} kspace maps image"] for steps in (5, 10, 15, 20, 25, 30, 40)]
        for penalty in penalties
    ]
    with Bart.on_grid(simulation) as bart:
        yield contest(port, "120 × 120 × 30, ×6", simulation, "default", bart, candidates, psnr, slack=0.1)


def coils(port, subject):
    path = sim.cartesian(256, 2, lines="skipped:3", calibration=24)
    faults = sim.Faults(noise=0.01, coils=16, phase=lambda x, y, z: 0.7 + 5 * x - 3 * y + 14 * x * y)
    simulation = sim.simulate(subject, path, faults)
    first = [*decimation(simulation), "ecalib -m1 kspace maps"]
    penalties = ["Q:0.001", "Q:0.01", *(f"{kind}:3:0:{weight}" for kind in "TW" for weight in (0.001, 0.003, 0.01))]
    candidates = [
        [[*first, f"pics -S -R {penalty} -i {steps} kspace maps image"] for steps in (15, 30, 60, 120)]
        for penalty in penalties
    ]
    with Bart.on_grid(simulation) as bart:
        yield contest(port, "256², 16 coils, R = 3", simulation, "default", bart, candidates, psnr, slack=0.1)


def plot(results, file):
    figure = Figure((7.5, 0.55 * len(results) + 1), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(results))
    ours, theirs = 1e3 * np.array([(result.ours_s, result.theirs_s) for result in results]).T
    bars = axes.barh(places - 0.2, ours, 0.4, label="pecos-stream")
    axes.bar_label(bars, [f" {ratio:.1f} times faster" for ratio in theirs / ours], fontsize=9)
    axes.barh(places + 0.2, theirs, 0.4, label="BART", color="0.7")
    axes.set_yticks(places, [result.work.replace("`", "") for result in results])
    axes.set(xscale="log", xlabel="Milliseconds", xlim=(5, None))
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(file, dpi=90)


def main():
    parts = {part.__name__: part for part in (slices, tv, volume, coils)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--plot", metavar="FILE.png")
    parser.add_argument("--picture", default="shepp-logan", metavar="FILE", help="The object that the coils see.")
    arguments = parser.parse_args()
    table("Work", "Ours, ms", "BART, ms", "Ratio", "Our score", "BART's", "BART's setting")
    with server() as running:
        subject = subject_named(arguments.picture)
        results = [result for name in arguments.parts for result in parts[name](running.port, subject)]
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
