from threading import Thread

import numpy as np

from pecos_stream.serve.link import ByteQueue

OWN = bytes(ByteQueue.OWN_BYTES)


def test_every_byte_arrives_in_order_through_a_narrow_queue():
    queue, data = ByteQueue(64), np.random.default_rng(0).bytes(30_000)

    def write():
        for at in range(0, len(data), 7):
            queue.put(data[at : at + 7])
        queue.end()

    Thread(target=write, daemon=True).start()
    assert b"".join(iter(lambda: queue.get(20, 60), b"")) == data


def test_queues_share_one_bound_and_each_keeps_a_little_of_its_own():
    first, second = (ByteQueue(1 << 30, 20 * len(OWN)) for _ in range(2))
    for _ in range(20):
        first.put(OWN)
    assert (first.has_room(0), second.has_room(0)) == (False, True)
    second.put(OWN)
    assert not second.has_room(0)
    first.reset()
    assert second.has_room(0)
