"""Which lines give the best image of measured anatomy, and whether `compare` can tell.

    python benchmarks/sampling.py FOLDER [slices | coils | variants | volumes | estimate ...] [--knee FILE]

FOLDER holds `anatomy/`. Lines are left out of full scans, and the default chain's image is scored in dB of signal over
error inside the object. The tables give the mean gain over the FFT of *all* lines, and the share of images that drew a
warning. Each part takes under a minute.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from harness import row, table

from pecos_stream import reconstruct
from pecos_stream.errors import PecosError
from pecos_stream.sim import sampling_pattern, scattering
from pecos_stream.sources.opening import open_any
from pecos_stream.studies.comparison import compare_chains

sys.path.append(str(Path(__file__).parents[1] / "tests/support"))
from anatomy import degraded, gain_db, load, one_coil, taken_twice, to_image, to_k
from takes import cropped, noisy_take, together, true_error

SEEDS = 3


def turned(k):
    return k.swapaxes(-1, -2)


def strip(k, start, stop):
    """Some columns of the image, which saves time and leaves the phase axis as it is."""
    return to_k(to_image(k)[..., start:stop])


def clean_slices(folder):
    gre, t1 = (one_coil(load(folder, name)[0]) for name in ("brain_gre", "brain_t1"))
    head = cropped(load(folder, "head_se")[0], 192, 192)
    return [strip(gre, 24, 104), turned(gre), strip(t1, 96, 224), strip(turned(t1), 44, 172), strip(head, 48, 176)]


def one_coil_groups(folder):
    flair = load(folder, "lowfield_flair")[:, :, 2:3, :116]
    groups = {f"SNR {snr}": [degraded(k, snr) for k in clean_slices(folder)] for snr in (8, 30)}
    return {"55 mT": [taken_twice(flair), taken_twice(turned(flair))], **groups}


def named(name, **options):
    return lambda shape, fraction, seed: sampling_pattern(f"{name}:{fraction}", shape, seed=seed, **options)


def regular(name):
    """With the step and the centre that come nearest to the fraction, and a centre of at least 8 lines a side."""

    def lines(shape, fraction, seed):
        for step in range(2, 9):
            tried = [sampling_pattern(f"{name}:{step}", shape, centre=centre) for centre in range(8, shape[0] // 2)]
            if len(tried[0]) <= fraction * np.prod(shape):
                return min(tried, key=lambda k: abs(len(k) - fraction * np.prod(shape)))
        raise PecosError("too few lines")

    return lines


def partial(shape, fraction, seed):
    if fraction < 0.55:
        raise PecosError("no centre")
    return sampling_pattern(f"partial:{fraction}", shape)


def centre_alone(shape, fraction, seed):
    k = sampling_pattern("full", shape)
    return k[np.argsort(np.linalg.norm(k / np.sqrt(shape), axis=1), kind="stable")[: round(fraction * len(k))]]


def altered(**constants):
    def lines(*arguments):
        with patch.multiple(scattering, **constants):
            return named("scattered")(*arguments)

    return lines


def unpaired(shape, fraction, seed):
    """Past the full centre, a line whose mirror image is measured moves to the nearest |k| that has neither."""
    k = named("scattered")(shape, fraction, seed)
    free = sorted(set(range(1, shape[0] // 2)) - set(abs(k[:, 0])))
    for line in k[(k[:, 0] > min(free, default=np.inf) / 1.5) & np.isin(-k[:, 0], k[:, 0])][::-1, 0]:
        if free:
            free.remove(to := min(free, key=lambda each: abs(each - line)))
            k[k[:, 0] == line, 0] = to
    return k


def with_partial(shape, fraction, seed):
    """Past an eighth of the matrix, lines move to one side."""
    k = named("scattered")(shape, fraction, seed)
    k[(k[:, 0] > shape[0] / 8) & ~np.isin(-k[:, 0], k[:, 0]), 0] *= -1
    return k


def score(case, choose, fraction, seed):
    """The gain over the full FFT, and whether the image drew a warning."""
    _, nz, ny, _ = case.k.shape
    wanted = set(map(tuple, choose((ny, nz), fraction, seed) + np.array([ny // 2, nz // 2])))
    kept = [r for r in case.scan.readouts if r.head.flags or (r.head.step_1, r.head.step_2) in wanted]
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        (image,) = reconstruct(replace(case.scan, readouts=kept))
    return gain_db(image.data[0], case), bool(doubts)


def tabulate(groups, fractions, patterns, seeds=SEEDS):
    table("Lines", *(f"{name}, {100 * fraction:.0f} %" for name in groups for fraction in fractions), "Warned")
    for title, (choose, random) in patterns.items():
        cells, warned = [], []
        for cases in groups.values():
            for fraction in fractions:
                draws = [(case, 10 * i + j) for i, case in enumerate(cases) for j in range(seeds if random else 1)]
                try:
                    gains, doubts = zip(*(score(case, choose, fraction, seed) for case, seed in draws), strict=True)
                except PecosError:  # the pattern cannot be that short
                    cells.append("")
                    continue
                cells.append(f"{np.mean(gains):+.1f}")
                warned += doubts
        row(title, *cells, f"{100 * np.mean(warned):.0f} %")


USUAL = {
    "`scattered`": (named("scattered"), True),
    "`variable`": (named("variable"), True),
    "`partial`": (partial, False),
    "`mirrored`": (regular("mirrored"), False),
    "`skipped`, with a centre": (regular("skipped"), False),
    "The centre alone": (centre_alone, False),
}


def slices(arguments):
    tabulate(one_coil_groups(arguments.folder), (0.35, 0.5, 0.65), USUAL)


def coils(arguments):
    gre, t1 = (load(arguments.folder, name)[0] for name in ("brain_gre", "brain_t1"))
    clean = strip(gre, 40, 88), strip(t1, 120, 184), strip(turned(t1), 80, 144)
    tabulate({f"SNR {snr}": [degraded(k, snr) for k in clean] for snr in (10, 30)}, (0.25, 0.35, 0.6), USUAL, 2)


def variants(arguments):
    changes = {
        "`scattered`": named("scattered"),
        "Density half as steep": altered(_FALL=scattering._FALL / 2),
        "Twice as steep": altered(_FALL=scattering._FALL * 2),
        "Drawn at random, with clumps": altered(_SHUFFLE=1e6),
        "No mirror pairs": unpaired,
        "Outer lines on one side": with_partial,
    }
    cases = [case for group in one_coil_groups(arguments.folder).values() for case in group]
    tabulate({"All": cases}, (0.35, 0.5, 0.65), {name: (choose, True) for name, choose in changes.items()})


def volumes(arguments):
    gre, t1 = (one_coil(load(arguments.folder, name)[0]) for name in ("brain_gre", "brain_t1"))

    def drawn_out(k):  # a slice's two axes become the phase axes
        return to_k(np.repeat(to_image(k)[:, 0, :, :, None], 6, 3))

    groups = {
        "Brains": [degraded(drawn_out(cropped(gre, 96, 96)), 15), degraded(drawn_out(cropped(t1, 108, 128)), 8)],
        "Tubes": [degraded(strip(load(arguments.folder, "lowfield_tubes_3d")[0], 48, 72), 20)],
    }
    if arguments.knee:
        # It has only some of its partitions, so they serve as the readout, and its two full axes as the phase axes.
        lines = np.array([readout.data for readout in open_any(arguments.knee).readouts]).reshape(18, 120, 120)
        knee = np.roll(lines, -5, 0).T[None]
        groups["Knee"] = [degraded(cropped(strip(knee, 1, 17), 28, 120, 16), 20)]

    def along_y(shape, fraction, seed):
        ky = sampling_pattern(f"scattered:{fraction}", shape[0], seed=seed)
        return np.array([(y, z) for z in sampling_pattern("full", shape[1]) for y in ky])

    patterns = {"`scattered`": USUAL["`scattered`"], "`scattered` along y alone": (along_y, True)}
    patterns |= {name: USUAL[name] for name in ("`variable`", "`partial`", "`mirrored`", "The centre alone")}
    tabulate(groups, (0.2, 0.35, 0.6), patterns, 2)


def estimate(arguments):
    """By how much `compare`'s errors exceed the true ones, for fft and default with all lines and with half."""
    gre, t1 = (load(arguments.folder, name)[0] for name in ("brain_gre", "brain_t1"))
    scans = [(one_coil(gre), 6), (one_coil(gre), 20), (strip(one_coil(t1), 96, 224), 8), (strip(t1, 120, 184), 8)]
    sources = {
        "A second take": lambda k, snr: (noisy_take(k, snr, 1), noisy_take(k, snr, 2)),
        "Averages": lambda k, snr: (together(noisy_take(k, snr, 1), noisy_take(k, snr, 2, average=1)), None),
        "One take, measured noise": lambda k, snr: (noisy_take(k, snr, 1), None),
        "One take, noise read off the image": lambda k, snr: (noisy_take(k, snr, 1, noise_scan=False), None),
    }
    table("From", "Median, dB", "Lowest", "Highest")
    for name, make in sources.items():
        excess = []
        for k, snr in scans:
            scan, again = make(k, snr)
            found = compare_chains(scan, ["fft", "default"], ["scattered"], again=again)
            for each in (found.whole, *found.dropped):
                pairs = zip(each.trials, each.errors, strict=True)
                excess += [20 * np.log10(error.share / true_error(trial.pixels, k)) for trial, error in pairs]
        row(name, *(f"{value:+.1f}" for value in np.quantile(excess, [0.5, 0, 1])))


def main():
    parts = {part.__name__: part for part in (slices, coils, variants, volumes, estimate)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["slices"], metavar="PART", help=", ".join(parts))
    parser.add_argument("--knee", metavar="FILE", help="3D_first/test.bin of github.com/mriLab-i3M/Tyger_MRIlab")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"There is no part {unknown.pop()}.")
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
