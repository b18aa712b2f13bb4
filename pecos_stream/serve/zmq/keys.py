"""Who may connect to a ZeroMQ socket: CURVE keys, and peers' addresses."""

import ipaddress
import logging
import os
from collections.abc import Callable
from pathlib import Path
from threading import Thread
from typing import Any

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from ...errors import PecosError

Socket = zmq.Socket[bytes]
Allowed = Callable[[str], bool]

_log = logging.getLogger(__name__)


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach an endpoint."""
    host = endpoint.partition("://")[2].rpartition(":")[0].strip("[]")
    try:
        return endpoint.startswith("ipc://") or host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def make_keys(folder: Path) -> None:
    """Make `folder/server` and `folder/client`, each with its own secret key and the other's public key."""
    if (folder / "server").exists() or (folder / "client").exists():
        raise PecosError(f"{folder} holds keys already, and they are never overwritten. Name another folder.")
    try:
        for side in ("server", "client"):
            (folder / side).mkdir(mode=0o700, parents=True)
        for side, other in (("server", "client"), ("client", "server")):
            public, secret = (key.decode() for key in zmq.curve_keypair())
            certificate = f'curve\n    public-key = "{public}"\n'
            (folder / other / f"{side}.key").write_text(certificate)
            path = folder / side / f"{side}.key_secret"
            with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(f'{certificate}    secret-key = "{secret}"\n')
    except OSError as error:
        raise PecosError(f"The keys cannot be written to {folder}: {error.strerror}.") from None


def secure_client(socket: Socket, keys: Path | None) -> None:
    """Make a connecting socket prove itself, and insist on the server's key."""
    if keys is not None:
        socket.curve_publickey, socket.curve_secretkey = _certificate(keys / "client.key_secret")
        socket.curve_serverkey = _certificate(keys / "server.key")[0]


def secure_server(socket: Socket, keys: Path | None, allowed: Allowed | None) -> None:
    """Make a binding socket turn strangers away in the handshake. The guard ends with the socket's context."""
    clients = None
    if keys is not None:
        socket.curve_publickey, socket.curve_secretkey = _certificate(keys / "server.key_secret")
        socket.curve_server = True
        clients = {z85.decode(_certificate(path)[0]) for path in keys.glob("*.key") if path.name != "server.key"}
        if not clients:
            raise PecosError(f"{keys} holds no client's public key (*.key), so nobody could connect.")
    socket.zap_domain = b"pecos"
    guard = socket.context.socket(zmq.REP)
    guard.bind("inproc://zeromq.zap.01")
    Thread(target=_guard, args=(guard, clients, allowed), name="zmq-guard", daemon=True).start()


def peer_address(text: Any) -> str:
    """A peer's IP address. One that came through `ipc://` is on this machine."""
    try:
        return str(ipaddress.ip_address(str(text).removeprefix("::ffff:")))
    except ValueError:
        return "127.0.0.1" if not text or str(text).startswith("localhost") else str(text)


def _guard(guard: Socket, clients: set[bytes] | None, allowed: Allowed | None) -> None:
    """Answer the requests of ZeroMQ's authentication protocol (ZAP)."""
    try:
        while True:
            version, request, _, address, _, _, *credentials = guard.recv_multipart()
            peer = peer_address(address.decode(errors="replace"))
            listed = allowed is None or allowed(peer)
            known = clients is None or not clients.isdisjoint(credentials)
            if not (listed and known):
                _log.warning("Refused %s on ZeroMQ: its %s is not listed.", peer, "key" if listed else "address")
            guard.send_multipart([version, request, b"200" if listed and known else b"400", b"", b"", b""])
    except zmq.ContextTerminated:
        pass
    finally:
        guard.close(0)


def _certificate(path: Path) -> tuple[bytes, bytes]:
    try:
        public, secret = load_certificate(path)
        for key in (public, secret) if path.suffix == ".key_secret" else (public,):
            if len(z85.decode(key or b"")) != 32:
                raise ValueError
    except Exception:  # noqa: BLE001 - a missing file, a missing line or a damaged key all have the same cure
        raise PecosError(
            f"{path} is missing or is not a CURVE key. `pecos-stream keys DIR` makes DIR/server and DIR/client: "
            "give each side its own."
        ) from None
    return public, secret or b""
