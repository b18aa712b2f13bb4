"""A 3D RARE for a low-field magnet, written with pypulseq, that measures half of the lines.

    python examples/low_field_rare.py rare.seq
    pecos-stream inspect rare.seq

Block pulses excite the whole object. Set the limits in `SYSTEM` to your scanner's before you play it.
"""

import argparse

import numpy as np
import pypulseq as pp

from pecos_stream.sim import sampling_pattern

SYSTEM = pp.Opts(
    max_grad=20, grad_unit="mT/m", max_slew=50, slew_unit="T/m/s", rf_dead_time=100e-6, rf_ringdown_time=30e-6
)
FOV_M = (0.22, 0.22, 0.18)
ECHOES, ECHO_SPACING_S, REPETITION_S = 8, 10e-3, 0.5
READOUT_S, ENCODING_S, PULSE_S = 4e-3, 1.5e-3, 200e-6
OVERSAMPLING = 5  # keeps the image where the receiver's filter is flat


def shots(lines, partitions, pattern):
    """Each shot's (ky, kz), in cycles per FOV. Early echoes go to the centre, so that decay only blurs a little."""
    points = sampling_pattern(pattern, (lines, partitions), fov_mm=[1e3 * fov for fov in FOV_M[1:]]).tolist()
    points.sort(key=lambda k: np.hypot(k[0] / lines, k[1] / partitions))
    count = -(-len(points) // ECHOES)
    return [points[first::count] for first in range(count)]


def rare(matrix=(96, 96, 24), pattern="scattered"):
    """The sequence, which reads along x."""
    sequence = pp.Sequence(SYSTEM)
    pulse = {"duration": PULSE_S, "delay": SYSTEM.rf_dead_time, "system": SYSTEM}
    excite = pp.make_block_pulse(np.pi / 2, use="excitation", **pulse)
    refocus = pp.make_block_pulse(np.pi, phase_offset=np.pi / 2, use="refocusing", **pulse)
    samples = matrix[0] * OVERSAMPLING
    dwell_s = round(READOUT_S / samples, 7)
    flat_s = 2e-5 * np.ceil(samples * dwell_s / 2e-5)
    amplitude = 1 / (FOV_M[0] * OVERSAMPLING * dwell_s)
    read = pp.make_trapezoid("x", amplitude=amplitude, flat_time=flat_s, rise_time=300e-6, system=SYSTEM)
    start_s = round(read.rise_time + (flat_s - samples * dwell_s) / 2, 6)
    adc = pp.make_adc(samples, dwell=dwell_s, delay=start_s, system=SYSTEM)
    prephase = pp.make_trapezoid("x", area=read.area / 2, duration=2 * ENCODING_S, system=SYSTEM)
    # Each block is as long as its delay. With the pulse in the middle of its own, the echo falls mid-readout.
    pulse_block = pp.make_delay(PULSE_S + 2 * SYSTEM.rf_dead_time)
    encoding_block = pp.make_delay(round((ECHO_SPACING_S - pulse_block.delay - pp.calc_duration(read)) / 2, 5))

    def encode(ky, kz):
        areas = {"y": ky / FOV_M[1], "z": kz / FOV_M[2]}
        lobes = [pp.make_trapezoid(axis, area=a, duration=ENCODING_S, system=SYSTEM) for axis, a in areas.items() if a]
        sequence.add_block(encoding_block, *lobes)

    sequence.add_block(adc, pp.make_delay(0.01))  # before any pulse, so it measures the noise
    trains = shots(matrix[1], matrix[2], pattern)
    for number, train in enumerate([trains[0], *trains]):  # the first brings the spins to their steady state
        sequence.add_block(excite, pulse_block)
        sequence.add_block(prephase, pp.make_delay(ECHO_SPACING_S / 2 - pulse_block.delay))
        for ky, kz in train:
            sequence.add_block(refocus, pulse_block)
            encode(ky, kz)
            sequence.add_block(read, *[adc][:number])
            encode(-ky, -kz)
        sequence.add_block(pp.make_delay(round(REPETITION_S - (len(train) + 0.5) * ECHO_SPACING_S, 5)))
    sequence.set_definition("FOV", FOV_M)
    sequence.set_definition("Name", "low_field_rare")
    return sequence


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", nargs="?", default="rare.seq")
    parser.add_argument("--matrix", type=int, nargs=3, default=(96, 96, 24), metavar=("X", "Y", "Z"))
    parser.add_argument("--pattern", default="scattered", help="as for pecos_stream.sim.sampling_pattern")
    parser.add_argument("--marcos", action="store_true", help="write format 1.4, which MaRCoS' interpreter reads")
    arguments = parser.parse_args()
    rare(arguments.matrix, arguments.pattern).write(arguments.output, v141_compat=arguments.marcos)
    print(f"Wrote {arguments.output}.")
