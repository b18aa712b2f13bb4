"""Chains side by side on a measured scan, with all its lines and with fewer."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...chain import Catalog, warm_up
from ...chain.context import Advance, Notice
from ...errors import PecosError
from ...mrd.readout import Scan
from ...serve.client import Reporter
from ..trial import Trial, run_trial
from .dropping import drop_lines
from .results import Comparison, Row, planes_of
from .takes import find_yardstick, halves, magnitudes_by
from .yardstick import Error

_LADDER = 0.9, 0.8, 0.65, 0.5, 0.4, 0.3, 0.2, 0.15  # fractions of the lines, about a decibel or two apart


def compare_chains(
    scan: Scan,
    chains: Sequence[str],
    patterns: Sequence[str] = (),
    *,
    centre: int | None = None,
    plane: int | None = None,
    again: Scan | None = None,
    shortest: bool = False,
    report: Reporter = lambda report: None,
) -> Comparison:
    """Run each chain on the whole scan, and on what each pattern leaves of it.

    `again` is a second take. `shortest` tries ever fewer `scattered` lines until no chain is as good as the full FFT,
    and adds the last two steps. Where lines are dropped from a scan with averages, half of those are tried too.
    """
    for chain in chains:
        Catalog().load(chain)
    scan, again = _in_memory(scan, report), again and _in_memory(again, report)
    parts = {pattern: drop_lines(scan, pattern, centre) for pattern in patterns}
    if shortest:
        drop_lines(scan, "full")  # refuses a scan without lines before the work starts
    if (patterns or shortest) and (split := halves(scan)):
        parts["fewer averages"] = split[0][0], split[1]
    told: set[Notice] = set()
    warned: Counter[tuple[str, str]] = Counter()  # by chain and pattern

    def run(source: Scan, chain: str, pattern: str) -> Trial:
        warned[chain, pattern] = 0

        def tell(item: Notice | Advance) -> None:
            if isinstance(item, Advance):
                report(item)
                return
            warned[chain, pattern] += item.level == "warning"
            if item not in told:
                told.add(item)
                report(replace(item, text=f"{chain}, {pattern}: {item.text}"))

        return run_trial(source, chain, report=tell)

    warm_up(Catalog())  # or the first chain's time would hold the compiling
    reference = run(scan, "fft", "full")
    planes = len(planes_of(reference.pixels))
    if plane is not None and not 0 <= plane < planes:
        raise PecosError(f"--plane must be from 0 to {planes - 1} for this scan, not {plane}.")
    yardstick = find_yardstick(scan, again, report)

    def errors(source: Scan, trials: Sequence[Trial]) -> list[Error]:
        if not yardstick:
            return []
        return [yardstick.error(np.abs(t.pixels).astype(float), source, magnitudes_by(t.chain)) for t in trials]

    def row(pattern: str, source: Scan, kept: float) -> Row:
        trials = [reference if chain == "fft" and source is scan else run(source, chain, pattern) for chain in chains]
        for trial in trials:
            if trial.pixels.shape != reference.pixels.shape:
                raise PecosError(
                    f"Chain {trial.chain} gave [image, z, y, x] = {list(trial.pixels.shape)} from the {pattern} "
                    f"lines, and the FFT of all gave {list(reference.pixels.shape)}. Only like images can be compared."
                )
        doubted = [chain for chain in chains if warned[chain, pattern] > warned[chain, "full"]]
        return Row(pattern, kept, trials, errors(source, trials), doubted)

    whole, dropped = row("full", scan, 1.0), [row(name, *part) for name, part in parts.items()]
    if not yardstick:
        if shortest:
            raise PecosError(
                "--shortest needs the scan's noise, which could not be found. Give a second take: --again."
            )
        return Comparison(reference, whole, dropped)
    (baseline,), steps = errors(scan, [reference]), []
    for name in (f"scattered:{fraction}" for fraction in _LADDER if shortest):
        try:
            part = drop_lines(scan, name, centre)
        except PecosError:  # the centre that was asked for no longer fits
            break
        steps.append(row(name, *part))
        if not steps[-1].as_good_as(baseline):
            break
    dropped += [step for step in steps[-2:] if step.pattern not in parts]
    return Comparison(reference, whole, dropped, baseline, yardstick.method)


def _in_memory(scan: Scan, report: Reporter) -> Scan:
    for notice in scan.notices:
        report(Notice("warning", notice))
    return replace(scan, readouts=list(scan.readouts), notices=())
