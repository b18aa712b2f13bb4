"""The default chain on measured anatomy, beside the FFT and beside BART at its best setting.

    python benchmarks/measured.py FOLDER [CASE ...] [--no-bart] [--picture FILE.png]

FOLDER holds `anatomy/`. BART tries a grid of penalties and weights, and keeps the one that is closest to the reference,
which a user could not do. Its time is that of this setting alone, with the fewest iterations that come within 0.1 dB.
A second ratio is for all 100 iterations.
"""

import argparse
import re
import sys
from itertools import product
from pathlib import Path

import numpy as np
from harness import Bart, encoded, exchange, row, server, side_by_side, table
from matplotlib.figure import Figure

sys.path.append(str(Path(__file__).parents[1] / "tests/support"))
from anatomy import degraded, gain_db, load, magnitude, one_coil, taken_twice

SHOWN = "55 mT brain, full", "T1, random half", "T1, 7 coils, R = 4"


def cases(folder):
    flair, t1, gre = (
        load(folder, "lowfield_flair")[:, :, 2:3, :116],
        *(load(folder, f"brain_{n}")[0] for n in ("t1", "gre")),
    )
    yield "55 mT brain, full", lambda: taken_twice(flair)
    yield "55 mT brain, random half", lambda: taken_twice(flair, "random")
    yield "Noisy phantom, full", lambda: taken_twice(load(folder, "phantom_gre"))
    yield "Spin-echo head, full", lambda: degraded(load(folder, "head_se")[0], 6)
    for name, k in ("T1", t1), ("Gradient echo", gre):
        for title, snr, lines in ("full", 6, "full"), ("partial Fourier", 12, "partial"), ("random half", 20, "random"):
            yield f"{name}, {title}", lambda k=k, snr=snr, lines=lines: degraded(one_coil(k), snr, lines)
        for snr, step in (15, 2), (100, 4):
            yield f"{name}, {len(k)} coils, R = {step}", lambda k=k, snr=snr, step=step: degraded(k, snr, f"r{step}")


def best_setting(bart, case):
    """One coil gets a map from the centre too, so that its phase is not held against BART."""
    first = "ecalib -m1 -c0 kspace maps" if len(case.k) > 1 else "caldir 24 kspace maps"

    def trial(penalty, steps, *before):
        command = f"pics -S -w 1 -R {penalty} -i {steps} kspace maps image"
        return gain_db(np.nan_to_num(bart.run(*before, command)[0]), case), [first, command]

    penalties = [f"{kind}:3:0:{share * case.sigma:.2g}" for kind, share in product("WT", (0.1, 0.2, 0.4, 0.8))]
    best, penalty = max((trial(each, 100, *[first] * (i == 0))[0], each) for i, each in enumerate(penalties))
    return next(
        found for steps in (15, 30, 60, 100) if (found := trial(penalty, steps))[0] > best - 0.1 or steps == 100
    )


def draw(images, file):
    figure = Figure((3 * len(images[0][1]), 2.8 * len(images)), layout="constrained")
    for axes, (name, panels) in zip(
        figure.subplots(len(images), len(images[0][1]), squeeze=False), images, strict=True
    ):
        for axis, (title, image) in zip(axes, panels.items(), strict=True):
            axis.imshow(image[0], cmap="gray", vmin=0, vmax=np.quantile(image, 0.995))
            axis.set(title=title, xticks=[], yticks=[])
        axes[0].set_ylabel(name)
    figure.savefig(file, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=[""], metavar="CASE", help="The start of a case's name.")
    parser.add_argument("--no-bart", action="store_true")
    parser.add_argument("--picture", metavar="FILE.png")
    arguments, images = parser.parse_args(), []
    table("Scan", "Our gain, dB", "BART's, dB", "Ours, ms", "BART, ms", "Ratio", "At 100 iterations", "BART's setting")
    with server() as running:
        for name, make in cases(arguments.folder):
            if not name.startswith(tuple(arguments.names)):
                continue
            case = make()
            messages = encoded(case.scan, "default")
            ours, panels, cells = exchange(running.port, messages).pixels, {"FFT": magnitude(case.k)}, []
            if not arguments.no_bart:
                with Bart(kspace=case.k) as bart:
                    gain, commands = best_setting(bart, case)
                    _, panels["BART, tuned"], ours_s, theirs_s = side_by_side(running.port, messages, bart, commands, 3)
                    longest = [commands[0], re.sub(r"-i \d+", "-i 100", commands[1])]
                    full_s = np.median([bart.run(*longest)[1] for _ in range(3)])
                ratios = (f"{seconds / ours_s:.1f}" for seconds in (theirs_s, full_s))
                times = f"{1e3 * ours_s:.0f}", f"{1e3 * theirs_s:.0f}", *ratios
                cells = [f"{gain:+.1f}", *times, f"`{' '.join(commands[1].split()[4:8])}`"]
            row(name, f"{gain_db(ours, case):+.1f}", *cells)
            if name in SHOWN:
                images.append((name, panels | {"pecos-stream": ours, "Reference": case.truth}))
    if arguments.picture:
        draw(images, arguments.picture)


if __name__ == "__main__":
    main()
