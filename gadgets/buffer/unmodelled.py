"""What a header or a frame announces, and no gadget takes into account."""

from pecos_stream.chain.context import Context

from .open_frame import OpenFrame

_PHYSIOLOGY = ("ecg", "pulse", "respiratory", "trigger")


def doubt_header(context: Context) -> None:
    """Speak of what holds for the whole scan."""
    header = context.header
    if "gradientwaveform" in header.waveforms:
        context.warn(
            "The header announces gradient waveforms, which are not read: k comes from the readouts and the header "
            "alone. If the waveforms describe another path, store that as the readouts' trajectory."
        )
    if signals := [kind for kind in header.waveforms if kind in _PHYSIOLOGY]:
        context.note(f"Waveforms ({', '.join(signals)}) are not used: no readout is gated or sorted by them.")
    if header.parameters.get("RetroGatedImages"):
        context.warn(
            "The header asks for retrospective gating, which is not done: the images follow the counter phase as it "
            "was sent, so late phases may mix different moments or lack lines. Sort the readouts beforehand."
        )
    if len(set(header.diffusion)) > 1 and not header.diffusion_counter:
        context.warn(
            "The header has a diffusion table, but names no counter for it, so the images have no b-values and may mix "
            "them. Give diffusionDimension."
        )


def doubt_frame(frame: OpenFrame, context: Context) -> None:
    """Speak of what one frame shows."""
    header, encoding = context.header, frame.layout.encoding
    if frame.moved:
        context.warn(
            "Readouts from different slice positions have the same counters, and went into one image. "
            "Number the slices, or add the counter that tells them apart to buffer.counters."
        )
    if frame.turned:
        context.warn(
            "The direction vectors change within one image, as for rotating blades, and this is not followed. "
            "Store the rotation in the readouts' trajectory, or number the orientations in slice."
        )
    if frame.table_moved:
        context.warn("The table moves within one image, which is not followed. Number the stations in slice.")
    if header.diffusion and header.diffusion_counter and header.diffusion_of(frame.head) is None:
        context.warn(
            f"{header.diffusion_counter} runs past the {len(header.diffusion)} entries of the diffusion table, so some "
            "images have no b-value. Check diffusionDimension."
        )
    if encoding.description.lower() not in ("", "conventionalepi") and encoding.parameters and frame.lines:
        context.warn(
            f"The trajectory description {encoding.description} is unknown, and the readouts were taken for straight "
            "lines. If it describes ramps or waves that their trajectory does not hold, store the true one."
        )
