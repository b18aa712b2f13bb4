"""Small Pulseq sequences, and their signal from pypulseq's own k-space, which shares no code with ours."""

import warnings

import numpy as np
import pypulseq as pp

N, FOV = 32, 0.2
SYSTEM = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=400, slew_unit="T/m/s")
LINES = range(-N // 2, N // 2)
# Gaussian blobs that no flip or turn maps onto themselves: place and width in FOVs, height.
BLOBS = (((0.0, 0.0, 0.0), 0.14, 1.0), ((0.24, -0.1, 0.2), 0.05, 1.5), ((-0.05, 0.27, -0.1), 0.04, 1.0))


def spectrum(k, axes=2):
    """The blobs' transform at `[axis, sample]` in cycles per FOV."""
    k = k[:axes]
    return sum(
        height
        * (width * np.sqrt(2 * np.pi)) ** axes
        * np.exp(-2 * (np.pi * width) ** 2 * (k**2).sum(0) - 2j * np.pi * (np.array(place[:axes]) @ k))
        for place, width, height in BLOBS
    )


def picture(*matrix):
    """The blobs as `[z, y, x]` or `[y, x]`."""
    r = np.meshgrid(*((np.arange(n) - n // 2) / n for n in matrix[::-1]), indexing="ij")[::-1]
    return sum(
        height * np.exp(-sum((axis - at) ** 2 for axis, at in zip(r, place, strict=False)) / (2 * width**2))
        for place, width, height in BLOBS
    )


def likeness(image, truth):
    return np.corrcoef(np.abs(image).ravel(), truth.ravel())[0, 1]


def samples(sequence, order=(0, 1, 2), axes=2):
    """The signal, for an object whose x, y and z lie along these gradients."""
    with warnings.catch_warnings(action="ignore"):
        k = sequence.calculate_kspace()[0]
    return spectrum(np.nan_to_num(k)[list(order)] * FOV, axes).astype(np.complex64)


def written(sequence, path, *, old=False, fov=(FOV, FOV, 0.005)):
    with warnings.catch_warnings(action="ignore"):
        if fov:
            sequence.set_definition("FOV", fov)
        sequence.write(str(path), check_timing=False, v141_compat=old)
    return path


def lobe(axis, cycles):
    return pp.make_trapezoid(axis, area=cycles / FOV + 1e-9, duration=1e-3, system=SYSTEM)


def hard(degrees, use="excitation", phase=0.0):
    return pp.make_block_pulse(np.radians(degrees), duration=2e-4, use=use, phase_offset=phase, system=SYSTEM)


def readout(axis="x", sign=1, phase=0.0):
    """A line of 2N samples in 1.28 ms, and its whole moment in cycles per FOV."""
    gradient = pp.make_trapezoid(axis, flat_area=sign * N / FOV, flat_time=128e-5, rise_time=1e-4, system=SYSTEM)
    return gradient, pp.make_adc(2 * N, dwell=2e-5, delay=1e-4, phase_offset=phase), abs(gradient.area) * FOV


def excite_slice(sequence, offset_m, degrees=20):
    rf, select, rephase = pp.make_sinc_pulse(
        np.radians(degrees), duration=1e-3, slice_thickness=0.005, return_gz=True, use="excitation", system=SYSTEM
    )
    rf.freq_offset = select.amplitude * offset_m
    sequence.add_block(rf, select)
    sequence.add_block(rephase)


def gradient_echo(shots=LINES, *, read="x", phase="y", echoes=1, spoiling=0.0, follow=True, sequence=None):
    """Each shot is a line, or a dict of `ky` and any of `kz`, `slice_m`, `wait_s`, `degrees` and `labels`."""
    sequence = sequence or pp.Sequence(SYSTEM)
    for number, shot in enumerate(shots):
        shot = shot if isinstance(shot, dict) else {"ky": shot}
        angle = spoiling * number * (number + 1) / 2 % (2 * np.pi)
        if "slice_m" in shot:
            excite_slice(sequence, shot["slice_m"])
        else:
            sequence.add_block(hard(shot.get("degrees", 20), phase=angle))
        labels = [pp.make_label(name, "SET", value) for name, value in shot.get("labels", {}).items()]
        third = [lobe(({*"xyz"} - {read, phase}).pop(), shot["kz"])] if "kz" in shot else []
        wait = pp.make_delay(1e-3 + shot.get("wait_s", 0))
        sequence.add_block(lobe(read, -readout()[2] / 2), lobe(phase, shot["ky"]), *third, *labels, wait)
        for echo in range(echoes):
            sequence.add_block(*readout(read, (-1) ** echo, angle * follow)[:2])
        sequence.add_block(lobe(read, N))
    return sequence


def fast_spin_echo(angles=(180,) * 4, *, skipped=0, navigator=False, inversion=False, excitation=90):
    """Lines out of order, with crushers. The first `skipped` echoes are not sampled."""
    sequence, (gradient, adc, moment) = pp.Sequence(SYSTEM), readout()
    count = N // (len(angles) - skipped - navigator)
    for shot in range(-1, count):  # a dummy comes first
        if inversion:
            sequence.add_block(hard(180, "inversion"), pp.make_delay(0.05))
        sequence.add_block(hard(excitation))
        sequence.add_block(lobe("x", moment / 2), pp.make_delay(164e-5))
        lines = [0] * skipped + list(LINES[shot % count :: count]) + [0] * navigator
        for echo, (angle, ky) in enumerate(zip(angles, lines, strict=True)):
            sequence.add_block(hard(angle, "refocusing", np.pi / 2))
            sequence.add_block(lobe("y", ky))
            sequence.add_block(gradient, *[adc] * (shot >= 0 and echo >= skipped))
            sequence.add_block(lobe("y", -ky))
        sequence.add_block(lobe("z", N), pp.make_delay(0.1))
    return sequence


def echo_planar(*, navigators=0, slices=(0.0,), repetitions=1, one_adc=False):
    sequence, (gradient, adc, moment) = pp.Sequence(SYSTEM), readout()
    blip = pp.make_trapezoid("y", area=1 / FOV, duration=1e-4, system=SYSTEM)
    for offset_m in list(slices) * repetitions:
        excite_slice(sequence, offset_m, 90)
        sign = (-1) ** navigators
        sequence.add_block(lobe("x", -sign * moment / 2))
        for echo in range(navigators):
            sequence.add_block(pp.scale_grad(gradient, sign * (-1) ** echo), adc)
        sequence.add_block(lobe("y", LINES[0]))
        if not one_adc:
            for line in range(N):
                sequence.add_block(pp.scale_grad(gradient, (-1) ** line), adc)
                sequence.add_block(blip)
            continue
        starts = 148e-5 * np.arange(N)[:, None]
        times = np.r_[(starts + np.array([0, 1e-4, 138e-5])).ravel(), 148e-5 * N]
        heights = np.r_[np.outer((-1.0) ** np.arange(N), [0, gradient.amplitude, gradient.amplitude]).ravel(), 0]
        train = pp.make_extended_trapezoid("x", times=times, amplitudes=heights, system=SYSTEM)
        times = np.r_[0, (starts[1:] + np.array([-5e-5, 0, 5e-5])).ravel()]
        heights = np.r_[0, np.tile([0, 1 / FOV / 5e-5, 0], N - 1)]
        blips = pp.make_extended_trapezoid("y", times=times, amplitudes=heights, system=SYSTEM)
        sequence.add_block(train, blips, pp.make_adc(74 * N, dwell=2e-5))
    return sequence


def cut_lines(pieces=4):
    """Each line in several ADC events."""
    sequence, height = pp.Sequence(SYSTEM), N / FOV / 128e-5

    def ramp(start, end, seconds):
        return pp.make_extended_trapezoid(
            "x", times=[0, seconds], amplitudes=[start, end], system=SYSTEM, skip_check=True
        )

    for ky in LINES:
        sequence.add_block(hard(20))
        sequence.add_block(lobe("x", -readout()[2] / 2), lobe("y", ky))
        sequence.add_block(ramp(0, height, 1e-4))
        for _ in range(pieces):
            sequence.add_block(ramp(height, height, 128e-5 / pieces), pp.make_adc(2 * N // pieces, dwell=2e-5))
        sequence.add_block(ramp(height, 0, 1e-4))
    return sequence


def spiral(shots=4, partitions=(0,)):
    sequence, t = pp.Sequence(SYSTEM), np.linspace(0, 1, 601)
    radius = t**2 * (3 - 2 * t)  # it sets out and ends at rest
    for kz, shot in ((kz, shot) for kz in partitions for shot in range(shots)):
        k = N / 2 / FOV * radius * np.exp(2j * np.pi * (radius * N / 2 / shots + shot / shots))
        waves = np.diff(k) / 1e-5
        sequence.add_block(hard(20))
        sequence.add_block(lobe("z", kz))
        sequence.add_block(
            *(
                pp.make_arbitrary_grad(axis, wave, first=0, last=0, system=SYSTEM)
                for axis, wave in (("x", waves.real), ("y", waves.imag))
            ),
            pp.make_adc(1200, dwell=5e-6),
        )
    return sequence


def radial(spokes=52, turn=np.pi, echoes=1):
    sequence, (gradient, adc, moment) = pp.Sequence(SYSTEM), readout()
    for angle in turn * np.arange(spokes) / spokes:
        sequence.add_block(hard(20))
        sequence.add_block(*pp.rotate(lobe("x", -moment / 2), angle=angle, axis="z", system=SYSTEM))
        for echo in range(echoes):
            turned = pp.rotate(pp.scale_grad(gradient, (-1) ** echo), angle=angle, axis="z", system=SYSTEM)
            sequence.add_block(*turned, adc)
    return sequence
