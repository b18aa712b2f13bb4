"""The sessions of one server, whichever transports bring them: who is let in, and how they are wound down."""

import logging
import socket
from collections.abc import Callable, Iterable
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from itertools import count
from threading import TIMEOUT_MAX, Condition
from time import monotonic

from ..errors import PecosError
from ..mrd.wire import CHUNK_BYTES, CLOSE, encode_text
from .link import Link, hang_up
from .session import Session
from .setup import Setup

_log = logging.getLogger(__name__)
_STOPPING = "The server is shutting down. Send the scan again once it is back."
_LINKS_PER_SCAN = 4  # links that are being refused or drained are cheap, but each has a thread
_REFUSAL_S = 2.0


class AllowList:
    """The peers that may connect. An empty list admits all, and is only used on loopback."""

    def __init__(self, entries: Iterable[str] = ()) -> None:
        self._networks: list[IPv4Network | IPv6Network] = []
        for entry in (part.strip() for text in entries for part in text.split(",")):
            try:
                self._networks.append(ip_network(entry, strict=False))
            except ValueError:
                raise PecosError(f"Cannot allow {entry!r}. Give an address or a network, as in 192.0.2.0/24.") from None

    def require(self, address: str) -> None:
        """Refuse to listen beyond loopback, at `address`, without a list."""
        if not self._networks:
            raise PecosError(
                f"{address} can be reached from other machines, and MRD has no authentication. "
                "Name the peers that may connect with --allow ADDRESS_OR_NETWORK."
            )

    def admits(self, host: str) -> bool:
        """Whether the peer at this IP address may connect."""
        if not self._networks:
            return True
        try:
            address = ip_address(host)
        except ValueError:
            return False
        if isinstance(address, IPv6Address) and address.ipv4_mapped:
            address = address.ipv4_mapped
        return any(address in network for network in self._networks)


class Service:
    """Transports hand their links to `serve`, each in a thread of its own.

    `rest` is called when no scan is left, with whether one has failed since it was last called.
    """

    def __init__(self, setup: Setup, rest: Callable[[bool], None] = lambda failed: None) -> None:
        self.setup, self._rest, self._failed = setup, rest, False
        self._numbers = count(1)
        self._sessions: set[Session] = set()  # until their link is closed
        self._scans = self._links = 0
        self._stopping = self._hurried = False
        self._changed = Condition()

    def serve(self, link: Link, peer: str, refusal: str | None = None) -> str | None:
        """Serve or refuse one link, and close it. Returns the error that the peer was sent, if any."""
        error = self._serve(link, peer, refusal)
        self._failed |= error is not None
        if not self._scans:
            failed, self._failed = self._failed, False
            self._rest(failed)
        return error

    def _serve(self, link: Link, peer: str, refusal: str | None) -> str | None:
        limit = self.setup.limits.connections
        session = Session(self.setup, link, peer, next(self._numbers))
        with self._changed:
            crowded = self._links >= _LINKS_PER_SCAN * limit + 16
            if self._stopping:
                refusal = refusal or _STOPPING
            elif crowded or self._scans >= limit:
                refusal = refusal or f"The server is busy, at its limit connections = {limit}. Try again later."
            self._links += 1
            if not refusal:
                self._scans += 1
                self._sessions.add(session)
        try:
            if refusal:
                _log.warning("refused %s: %s", peer, refusal)
                _refuse(link, refusal, 0.0 if crowded else _REFUSAL_S)
                return refusal
            # The place is free before CLOSE leaves, so a client can always follow one scan with the next.
            session.run(done=self._free_place)
            session.linger()
            return session.error
        finally:
            with self._changed:
                self._links -= 1
                self._sessions.discard(session)
                self._changed.notify_all()

    def stop(self, grace_s: float) -> None:
        """Refuse new scans, give the running ones `grace_s` to finish, and end the rest with an error."""
        with self._changed:
            self._stopping = True
            if self._scans and grace_s:
                _log.info(
                    "Stopping. %d running scans have %g s to finish; a second signal ends them.", self._scans, grace_s
                )
            # A peer that has only just connected gets a moment to send its first bytes.
            self._changed.wait_for(lambda: all(session.started for session in self._sessions), min(grace_s, 0.5))
            for session in self._sessions:
                if not session.started:
                    session.abort(_STOPPING)
            self._changed.wait_for(lambda: not self._sessions or self._hurried, min(grace_s, TIMEOUT_MAX))
            for session in self._sessions:
                session.abort(_STOPPING)
            self._changed.wait_for(lambda: not self._sessions, _REFUSAL_S)
            for session in self._sessions:
                session.cut()
            self._changed.wait_for(lambda: not self._sessions, _REFUSAL_S)

    def hurry(self) -> None:
        """End the grace time of `stop` now."""
        with self._changed:
            self._hurried = True
            self._changed.notify_all()

    def _free_place(self) -> None:
        with self._changed:
            self._scans -= 1


def _refuse(link: Link, reason: str, patience_s: float) -> None:
    deadline = monotonic() + patience_s
    with suppress(OSError):
        link.settimeout(_REFUSAL_S)
        link.sendall(encode_text(f"ERR {reason}") + CLOSE)
        hang_up(link, socket.SHUT_WR)
        while monotonic() < deadline and link.recv(CHUNK_BYTES):
            pass
    link.close()
