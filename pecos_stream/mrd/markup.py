"""XML from anywhere, read safely and without regard to letter case, namespaces or text encoding."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from ..errors import PecosError

MAX_ELEMENTS = 200_000  # a scanner's header has a few hundred
# A byte order mark, or the NULs around a first character that is ASCII. UTF-32 first: it begins as UTF-16 does.
_WIDE = {
    "utf-32-le": re.compile(rb"(\xff\xfe|[\t-~]\0)\0\0"),
    "utf-32-be": re.compile(rb"\0\0(\xfe\xff|\0[\t-~])"),
    "utf-16-le": re.compile(rb"\xff\xfe|[\t-~]\0"),
    "utf-16-be": re.compile(rb"\xfe\xff|\0[\t-~]"),
}
_DECLARATION = re.compile(r"<\?xml[^>]{0,200}>", re.IGNORECASE)
_DECLARED = re.compile(rb"""encoding\s{0,9}=\s{0,9}["']([\w.-]{1,40})["']""")
_STRAY_AMPERSAND = re.compile(r"&(?!(?:amp|lt|gt|quot|apos|#[0-9]{1,7}|#x[0-9a-fA-F]{1,6});)")
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # in XML 1.0, even when escaped


@dataclass(slots=True)
class Node:
    """An element. Its name is in lower case, without prefix or underscores."""

    name: str
    text: str = ""
    children: list["Node"] = field(default_factory=list)
    _nearest: dict[str, list["Node"]] | None = field(default=None, init=False, repr=False, compare=False)

    def walk(self) -> Iterator["Node"]:
        """Everything below this element, level by level."""
        level = self.children
        while level:
            yield from level
            level = [child for node in level for child in node.children]

    def all(self, name: str) -> list["Node"]:
        """The elements of that name on the first level below that has any, so that stray wrappers do no harm."""
        if self._nearest is None:
            self._nearest, level = {}, self.children
            while level:
                here: dict[str, list[Node]] = {}
                for node in level:
                    here.setdefault(node.name, []).append(node)
                for new, nodes in here.items():
                    self._nearest.setdefault(new, nodes)
                level = [child for node in level for child in node.children]
        return self._nearest.get(plain(name), [])

    def find(self, name: str) -> "Node":
        """The nearest element of that name, or an empty one."""
        found = self.all(name) if self.children else None
        return found[0] if found else _MISSING


_MISSING = Node("")


def plain(name: str) -> str:
    """An element's name as `Node` spells it."""
    return name.rpartition(":")[2].replace("_", "").lower()


def read_xml(raw: bytes, assumed: list[str]) -> Node:
    """A nameless node above the document's root. What had to be mended is appended to `assumed`."""
    if not (text := decode_xml(raw, assumed)):
        return Node("")
    try:
        return _parse(text)
    except expat.ExpatError as error:
        fault = f"{expat.ErrorString(error.code)} in line {error.lineno}"
    try:
        document = _parse(FORBIDDEN.sub(" ", _STRAY_AMPERSAND.sub("&amp;", text)))
    except expat.ExpatError:
        raise PecosError(
            f"The header is not well-formed XML ({fault}). It may be cut off: export or send the scan again."
        ) from None
    assumed.append("The header holds a bare '&' or a control character; it was read as plain text.")
    return document


def decode_xml(raw: bytes, assumed: list[str]) -> str:
    """The document as text, without its declaration or the padding around it."""
    text = decode_text(up_to_nul(raw), assumed).lstrip("\ufeff \t\r\n").rstrip("\x1a \t\r\n")
    return text[declaration.end() :] if (declaration := _DECLARATION.match(text)) else text


def up_to_nul(raw: bytes) -> bytes:
    """Drop a NUL and what follows it. Text in UTF-16 or UTF-32 is full of NULs, and becomes UTF-8 first."""
    if (text := _wide_text(raw)) is None:
        return raw.partition(b"\0")[0]
    text = text.partition("\0")[0]
    declaration = _DECLARATION.match(text)  # it names the old encoding
    return (text[declaration.end() :] if declaration else text).encode()


def decode_text(raw: bytes, assumed: list[str]) -> str:
    """Text as any common editor or library writes it, in the encoding that it shows or that its XML declares."""
    if (text := _wide_text(raw)) is not None:
        return text
    raw = raw.removeprefix(codecs.BOM_UTF8)
    # UTF-8 comes before the declaration, which editors leave stale: other text is seldom valid UTF-8 by chance.
    try:
        return raw.decode()
    except UnicodeDecodeError:
        declared = _DECLARED.search(raw, 0, 200)
    try:
        # Some of Python's codecs are no text encodings, and take quadratic time.
        if declared and (codec := codecs.lookup(declared[1].decode()).name) not in ("punycode", "idna"):
            text = raw.decode(codec)
            if text.lstrip().startswith("<") and not FORBIDDEN.search(text.rstrip("\0\x1a")):
                return text
    except (LookupError, ValueError):
        pass
    assumed.append("The header is not in the text encoding that it declares; Windows-1252 was assumed for its names.")
    return raw.decode(errors="surrogateescape").translate(_WINDOWS)  # a name pasted into UTF-8 spoils only itself


def _wide_text(raw: bytes) -> str | None:
    encoding = next((name for name, start in _WIDE.items() if start.match(raw)), None)
    # A sender's one-byte NUL leaves half a character at the end.
    return raw.decode(encoding, "ignore").lstrip("\ufeff") if encoding else None


def _parse(text: str) -> Node:
    open_nodes, pieces, count = [Node("")], list[str](), 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal count
        if (count := count + 1) > MAX_ELEMENTS:
            raise PecosError(f"The header has more than {MAX_ELEMENTS} elements. Send it without the extra ones.")
        node = Node(plain(name))
        open_nodes[-1].children.append(node)
        open_nodes.append(node)
        pieces.clear()

    def end(name: str) -> None:
        open_nodes.pop().text = "".join(pieces).strip()
        pieces.clear()

    def doctype(name: str, system: str | None, public: str | None, has_definitions: bool) -> None:
        if has_definitions:
            raise PecosError("The header defines XML entities, which are refused as unsafe. Remove its DOCTYPE.")

    parser = expat.ParserCreate()  # it loads nothing from outside unless given a handler for that
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = pieces.append, doctype
    parser.Parse(text, True)
    return open_nodes[0]
