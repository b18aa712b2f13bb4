import signal
import stat
from select import select

import numpy as np
import pytest
from peers import (
    CLOSE,
    Peer,
    Probe,
    acquisitions,
    exchange,
    name,
    process,
    readouts,
    serving,
    sized,
    stream,
    xml,
)

from pecos_stream.cli import main
from pecos_stream.errors import PecosError
from pecos_stream.mrd.files import open_scan
from pecos_stream.serve.spool import Spool

HEADER, DATA = sized(3, xml()), b"".join(acquisitions())


def spooling(folder, quota=1 << 30):
    return serving(catalog=Probe(), spool=Spool(folder, quota))


def warned(reply):
    return [text for text in reply.texts if text.startswith("WRN The spool")]


def test_every_byte_is_kept_for_its_owner_alone_and_probes_leave_nothing(tmp_path):
    with spooling(folder := tmp_path / "new/spool") as port:
        exchange(port, stream())
        exchange(port, name("probe"), CLOSE)
        exchange(port, half_close=True)
    (file,) = folder.iterdir()
    assert file.read_bytes() == stream()
    assert (stat.S_IMODE(file.stat().st_mode), stat.S_IMODE(folder.stat().st_mode)) == (0o600, 0o700)


@pytest.mark.parametrize("opening", [name("unknown") + HEADER, name("crash") + HEADER, sized(3, "<broken")], ids=len)
def test_data_that_comes_after_an_error_is_still_kept(tmp_path, opening):
    with spooling(tmp_path) as port, Peer(port, opening, DATA) as peer:
        assert peer.read(until=5).texts[0].startswith("ERR")
        assert not select([peer.socket], [], [], 0.2)[0]  # a real client would stop sending at CLOSE
        peer.send(DATA, CLOSE)
        assert peer.read().ids == [5, 4]
    (file,) = tmp_path.iterdir()
    assert file.read_bytes() == opening + DATA * 2 + CLOSE


def test_close_does_not_wait_for_ever_for_a_client_that_waits_for_it(tmp_path, monkeypatch):
    monkeypatch.setattr("pecos_stream.serve.session._QUIET_S", 0.1)
    with spooling(tmp_path) as port, Peer(port, name("unknown"), HEADER, DATA) as peer:
        assert "no chain" in peer.read().error
        peer.send(DATA)
    assert open_scan(*tmp_path.iterdir()).count == 32


def test_at_the_quota_images_still_come_nothing_is_deleted_and_room_is_noticed(tmp_path):
    (old := tmp_path / "old.mrd").write_bytes(bytes(len(stream())))
    with spooling(tmp_path, quota=len(stream()) + 100) as port:
        reply = exchange(port, stream())
        assert (len(reply.images), reply.error) == (1, None)
        assert "quota" in warned(reply)[0]
        assert list(tmp_path.iterdir()) == [old]
        assert exchange(port, name("probe"), CLOSE).ids == [4]
        old.unlink()
        assert not warned(exchange(port, stream()))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [stream()]


def test_a_disk_that_takes_no_more_gives_a_warning_an_image_and_a_readable_file(tmp_path):
    # The kernel refuses writes past RLIMIT_FSIZE as it does on a full disk: first a short one, then an error.
    size = len(name("fft") + HEADER) + 5 * len(acquisitions()[0]) + 7
    before = f"import resource, sys; sys.dont_write_bytecode = True; resource.setrlimit(1, ({size}, {size}))"
    with process("--spool", tmp_path, before=before) as server:
        reply = exchange(server.port, stream("fft"))
    assert (len(reply.images), reply.error, len(warned(reply))) == (1, None, 1)
    assert open_scan(*tmp_path.iterdir()).count == 5


def test_after_kill_9_every_complete_readout_is_recovered_and_replays(tmp_path, capsys):
    with process("--spool", folder := tmp_path / "spool") as server:  # noqa: SIM117
        with Peer(server.port, name("fft"), HEADER, DATA) as peer:
            peer.sync()
            (file,) = folder.iterdir()
            size = file.stat().st_size
            peer.send(DATA[:400])
            while file.stat().st_size < size + 400:
                assert server.poll() is None
            server.send_signal(signal.SIGKILL)
            server.wait()
    np.testing.assert_array_equal([r.data for r in open_scan(file).readouts], [r.data for r in readouts()])
    with pytest.raises(SystemExit, match="0"):
        main(["replay", str(file), "-o", str(tmp_path / "image.npy")])
    assert np.load(tmp_path / "image.npy").shape[-2:] == (16, 16)
    assert "cut off in mid-message" in capsys.readouterr().err


def test_a_spool_that_is_no_folder_is_refused_at_the_start(tmp_path):
    (file := tmp_path / "file").touch()
    with pytest.raises(PecosError, match="not a folder"):
        Spool(file, 1)
