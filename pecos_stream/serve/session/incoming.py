"""What a peer's messages add up to: a request, a header, and readouts."""

from collections import Counter
from collections.abc import Callable, Iterator

from ...chain.catalog import Catalog
from ...errors import PecosError
from ...mrd.readout import Readout
from ...mrd.runs import Opening, ReadoutRun, Readouts
from ...mrd.wire import Control, Id, Message, encode_response
from ..noise import NoiseScan
from .answers import answer
from .outlet import Outlet
from .request import Request, json_parameters


class Incoming:
    """Call `header`, then loop over `readouts`. A fault ends them quietly, so the chain still makes what it can."""

    def __init__(
        self, messages: Iterator[Message | ReadoutRun], outlet: Outlet, catalog: Catalog, warn: Callable[[str], None]
    ) -> None:
        self.request = Request()
        self.seen: Counter[Id] = Counter()
        self.count = 0  # of readouts
        self.noise = NoiseScan()
        self.fault: str | None = None  # what ended the input early
        self.readouts = Opening(self._readouts())
        self._messages, self._outlet, self._catalog, self._warn = messages, outlet, catalog, warn

    def header(self) -> bytes | None:
        """Wait for the XML header. There is none in a query, or in the probe of Gadgetron's client for stored noise."""
        for message in self._messages:
            if isinstance(message, Readout | ReadoutRun):
                raise PecosError("A readout came before the header. Send the XML header first.")
            self._other(message)
            if isinstance(message, Control) and message.id == Id.HEADER:
                return message.body
        return None

    def _readouts(self) -> Readouts:
        noise = self.noise
        try:
            for message in self._messages:
                if isinstance(message, Readout):
                    self.count += 1
                    if noise.alone:
                        noise.add(message)
                    yield message
                elif isinstance(message, ReadoutRun):
                    self.count += len(message)
                    noise.alone = False
                    yield message
                else:
                    self._other(message)
        except PecosError as error:
            self.fault = str(error)
            if self.count:
                self._warn(f"Only {self.count} readouts arrived, so the last images may be incomplete.")

    def _other(self, message: Message) -> None:
        if not isinstance(message, Control):
            self.seen[Id.IMAGE] += 1
            return
        kind = Id.CONFIG_NAME if message.id == Id.CONFIG_TEXT else message.id
        self.seen[kind] += 1
        if kind in (Id.CONFIG_NAME, Id.HEADER) and (self.seen[kind] > 1 or self.count):
            what = "header" if kind == Id.HEADER else "config"
            raise PecosError(f"A {what} came in the middle of a scan. Open a new connection for each scan.")
        match message.id:
            case Id.CONFIG_NAME:
                self.request.name = message.text
            case Id.CONFIG_TEXT:
                self.request.take_config(message.text)
                self._outlet.external = self.request.external
            case Id.TEXT if not self.count:
                self.request.take_parameters(json_parameters(message.text) or {})
            case Id.TEXT if message.body.lstrip().startswith(b"{") and b'"parameters"' in message.body:
                self._warn("JSON parameters came after the first readout, too late to be used.")
            case Id.QUERY:
                self._outlet.send(encode_response(answer(message.text, self._catalog), message.correlation))
