"""`pecos-stream simulate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import PecosError
from .display import ChainOption, ScanProgress, SetOption, parse_numbers, parse_settings, say
from .source import RefocusingOption, open_sequence

_OBJECTS = "shepp-logan, head (3D), spins:X,Y/X,Y (places in FOVs), or a picture (.npy, .png, .jpg, .tif)."
_PATTERNS = (
    "full, scattered[:0.5] (the best), partial[:0.625], variable[:0.5], skipped[:2], mirrored[:2] or shifted[:2]"
)


def simulate(
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="OUT", help="The raw file (.h5, .mrd); with --to, the images.")
    ] = None,
    to: Annotated[str | None, Option(metavar="HOST:PORT", help="Act as a scanner towards this server.")] = None,
    chain: ChainOption = "default",
    settings: SetOption = None,
    truth: Annotated[Path | None, Option(metavar="FILE.npy", help="Also write the true image, as [z, y, x].")] = None,
    subject: Annotated[str, Option("--object", metavar="NAME_OR_FILE", help=_OBJECTS)] = "shepp-logan",
    trajectory: Annotated[
        str | None, Option(metavar="KIND", help="epi, cartesian, spiral or radial.  [default: epi]")
    ] = None,
    matrix: Annotated[
        str | None, Option(metavar="X[,Y[,Z]]", help="The image's matrix; one number is a square.  [default: 120]")
    ] = None,
    fov: Annotated[str | None, Option(metavar="X,Y,Z", help="In mm, for the header.  [default: 20 across]")] = None,
    oversampling: Annotated[float | None, Option(help="Samples per Nyquist dwell.  [default: 12]")] = None,
    dwell_us: Annotated[float | None, Option(help="The Nyquist dwell.  [default: 11.74]")] = None,
    duration_ms: Annotated[float | None, Option(help="Of the EPI or spiral shot.  [default: 35]")] = None,
    pattern: Annotated[str | None, Option(metavar="NAME", help=f"EPI or Cartesian lines: {_PATTERNS}.")] = None,
    jitter: Annotated[float | None, Option(help="Move those lines by up to this many Nyquist steps.")] = None,
    partitions: Annotated[str | None, Option(metavar="NAME", help="The pattern along z, in 3D.")] = None,
    calibration: Annotated[int | None, Option(help="Central Cartesian lines flagged for coil maps.")] = None,
    acceleration: Annotated[float | None, Option(help="Undersampling of spiral turns or radial spokes.")] = None,
    te_ms: Annotated[float | None, Option(help="Cartesian or radial echo time.  [default: shortest]")] = None,
    tr_ms: Annotated[float | None, Option(help="Cartesian or radial repetition time.  [default: shortest]")] = None,
    noise: Annotated[float, Option(help="Per pixel of a full FFT image, where the phantoms peak at 1.")] = 0,
    coils: Annotated[int, Option(help="Receive coils, in a ring.")] = 1,
    shim_hz: Annotated[
        str | None, Option(metavar="X[,Y[,Z]]", help="Residual gradients, as the field at the FOV's edge.")
    ] = None,
    field: Annotated[Path | None, Option(metavar="FILE.npy", help="A field map in Hz that spans the FOV.")] = None,
    repetitions: Annotated[int, Option(help="Each has fresh noise.")] = 1,
    seed: Annotated[int, Option(help="Of the noise.")] = 0,
    interference: Annotated[float, Option(help="From the room, in the unit of --noise: a line and white noise.")] = 0,
    sensors: Annotated[int, Option(help="Further channels, which see the room and not the object.")] = 0,
    seq: Annotated[
        list[Path] | None, Option(metavar="FILE.seq", help="Play this Pulseq file, or several, for a trajectory.")
    ] = None,
    refocusing: RefocusingOption = None,
) -> None:
    """Write a simulated scan, or play it to a server at true pace."""
    import numpy as np

    from .. import sim
    from ..export import check_output, write_images
    from ..mrd.files import write_scan
    from ..mrd.files.atomic import replacing
    from ..serve.client import run_scan
    from ..sim.checks import as_matrix
    from ..sim.options import SequenceOptions, read_array, subject_named
    from ..studies.sequence_trial import SequenceTrial

    overrides, inputs = parse_settings(settings), [Path(subject), *filter(None, [field]), *(seq or ())]
    _check_outputs(output, to, truth, inputs)
    if not to and (chain != "default" or overrides):
        raise PecosError("--chain and --set go with --to. To reconstruct the raw file, use pecos-stream replay.")
    if to and output:
        check_output(output, inputs=inputs)
    sizes = parse_numbers(matrix, int, "--matrix")
    options = SequenceOptions(duration_ms, pattern, jitter, partitions, calibration, acceleration, te_ms, tr_ms)
    faults = sim.Faults(
        noise=noise,
        coils=coils,
        interference=interference,
        sensors=sensors,
        shim_hz=_triple(shim_hz, "--shim-hz", least=1) or (0, 0, 0),
        field_hz=read_array(field) if field else None,
    )
    scanned = subject_named(subject)
    simulation: sim.Simulation | SequenceTrial
    if seq:
        own = {"trajectory": trajectory, "oversampling": oversampling, "dwell_us": dwell_us, **asdict(options)}
        own |= {
            "repetitions": repetitions - 1 or None,
            "interference": interference or None,
            "sensors": sensors or None,
        }
        if given := [name for name, value in own.items() if value is not None]:
            raise PecosError(f"--{given[0].replace('_', '-')} goes with the built-in trajectories, and not with --seq.")
        plan = open_sequence(seq, fov, sizes * 2 if sizes and len(sizes) == 1 else sizes, refocusing)
        simulation = SequenceTrial(plan, scanned, faults, seed)
    elif refocusing:
        raise PecosError("--refocusing goes with --seq.")
    else:
        size = as_matrix(120 if sizes is None else sizes[0] if len(sizes) == 1 else sizes)
        path = options.trajectory(trajectory or "epi", size, 12 if oversampling is None else oversampling, dwell_us)
        fov_mm = _triple(fov, "--fov", least=3)
        simulation = sim.simulate(scanned, path, faults, matrix=size, fov_mm=fov_mm, repetitions=repetitions, seed=seed)
    say(str(simulation))
    if truth:
        with replacing(truth, inputs) as draft, draft.open("wb") as file:  # by name, NumPy would add its own ending
            np.save(file, simulation.truth)
    scan = simulation.scan
    if to:
        with ScanProgress(scan.count) as bar:
            images = list(run_scan(scan, chain, overrides, to=to, realtime=True, report=bar.report, sent=bar.sent))
        if output:
            write_images(output, images, scan.xml, inputs=inputs)
        say(f"Received {len(images)} image{'s' * (len(images) != 1)}" + (f", now in {output}." if output else "."))
    elif output:
        write_scan(output, scan)
        say(f"Wrote the raw data to {output}.")


def _check_outputs(output: Path | None, to: str | None, truth: Path | None, inputs: list[Path]) -> None:
    if not (output or to):
        raise PecosError("Give -o FILE.h5 for a raw file, or --to HOST:PORT for a server.")
    if output and not to and output.suffix.lower() not in (".h5", ".mrd"):
        raise PecosError(f"A raw file ends in .h5 or .mrd, unlike {output}.")
    if truth and truth.suffix.lower() != ".npy":
        raise PecosError(f"--truth writes a .npy file, unlike {truth}.")
    if truth and truth.resolve() in [other.resolve() for other in (*inputs, output) if other]:
        raise PecosError(f"--truth would overwrite {truth}, which this command also uses. Choose another name.")


def _triple(text: str | None, option: str, least: int) -> tuple[float, float, float] | None:
    numbers = parse_numbers(text, float, option)
    if numbers is None:
        return None
    if not least <= len(numbers) <= 3:
        raise PecosError(f"{option} takes {'up to ' * (least < 3)}three numbers, for x, y and z, not {text}.")
    x, y, z = (*numbers, 0.0, 0.0)[:3]
    return x, y, z
