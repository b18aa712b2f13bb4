"""Drive a simulated MaRCoS console through the bridge, and save the image.

python examples/simulated_console.py                                # in this process
python examples/simulated_console.py --to tcp://127.0.0.1:9003      # to `pecos-stream serve --zmq` there
"""

import argparse

import numpy as np
from matplotlib.image import imsave

from pecos_stream.consoles import Bridge, Layout
from pecos_stream.sim import sampling_pattern, shepp_logan
from pecos_stream.sim.cic import CicReceiver

SIZE, OVERSAMPLING, PADDING = 64, 5, 4
RATE = 32  # clock cycles for each sample. A real scan has more, which only slows the simulation.


class Experiment:
    """Stands in for marcos_client's class: a run is one noise window, then a window for each line."""

    receiver, random = CicReceiver(RATE), np.random.default_rng(0)

    def __init__(self, lines):
        self.lines = lines

    def get_rx_ts(self):
        return np.array([RATE, RATE]) / 122.88

    def run(self):
        samples = (SIZE + 2 * PADDING) * OVERSAMPLING
        windows = [
            self.receiver.window(lambda t, line=line: self.signal(t, line), samples) for line in [None, *self.lines]
        ]
        return {"rx0": np.concatenate(windows)}, {}

    def signal(self, t, line):
        noise = 2e-3 * self.random.standard_normal(2 * len(t)).view(complex)
        if line is None:
            return noise
        kx = t / OVERSAMPLING - PADDING - SIZE / 2 - 1.5  # the echo comes a point and a half late
        k = kx, np.full_like(kx, line - SIZE // 2), np.zeros_like(kx)
        return noise + np.exp(0.7j) * shepp_logan().signal(k, (SIZE, SIZE, 1))


def main():
    parser = argparse.ArgumentParser(description="Drive a simulated MaRCoS console through the bridge.")
    parser.add_argument("--to", help="tcp://HOST:PORT for ZeroMQ, or HOST:PORT for MRD over TCP")
    parser.add_argument("-o", "--output", default="console.png")
    arguments = parser.parse_args()

    lines = sampling_pattern("scattered:0.625", SIZE).astype(int) + SIZE // 2  # the chain supplies the other 3/8
    experiments = [Experiment(lines[start : start + 16]) for start in range(0, len(lines), 16)]

    layout = Layout(
        matrix=(SIZE, SIZE),
        fov_mm=(120, 120),
        dwell_us=experiments[0].get_rx_ts()[0],
        oversampling=OVERSAMPLING,
        padding=PADDING,
        lines=lines,
        batches=16,
        noise_windows=1,
    )
    bridge = Bridge(layout, to=arguments.to)
    for experiment in experiments:
        bridge.add(experiment.run())
    image = bridge.finish()[0]

    imsave(arguments.output, image, cmap="gray")
    print(*bridge.notices, f"Wrote {arguments.output}.", sep="\n")


if __name__ == "__main__":
    main()
