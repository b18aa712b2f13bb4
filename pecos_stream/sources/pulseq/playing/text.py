"""What the text of a `.seq` file says without being played: its version, name, signature and extensions."""

import codecs
import hashlib
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ....errors import PecosError
from ....mrd.markup import up_to_nul


@dataclass(frozen=True)
class SequenceText:
    """A `.seq` file. No part of this needs `pypulseq`."""

    path: Path
    text: str

    @classmethod
    def read(cls, path: Path) -> "SequenceText":
        """Read the file, and make sure that it is a sequence."""
        try:
            if path.exists() and not path.is_file():
                raise PecosError(f"{path} is not a file. Give one Pulseq .seq file.")
            with path.open("rb") as file:
                start = file.read(1 << 16)
                if not re.search(rb"\[(VERSION|DEFINITIONS|BLOCKS)\]", up_to_nul(start)):
                    kind = "in Pulseq's binary format" if b"pulseq" in start[:16] else "not a Pulseq sequence"
                    raise PecosError(f"{path} is {kind}. Give the text file that `seq.write` makes.")
                # Byte for byte, for the signature, apart from what an editor adds.
                text = up_to_nul(start + file.read()).removeprefix(codecs.BOM_UTF8).decode("latin-1")
                return cls(path, text.replace("\r\n", "\n").replace("\r", "\n"))
        except FileNotFoundError:
            raise PecosError(f"{path} does not exist. Check the name.") from None
        except OSError as error:
            raise PecosError(f"Cannot read {path}: {error.strerror or error}.") from None

    def section(self, heading: str) -> list[list[str]]:
        """The words in each row under a heading, such as `[ADC]`."""
        found = re.search(rf"^{re.escape(heading)}\s*?\n((?:#.*\n)*(?:[^#\[\n].*\n?)*)", self.text, re.M)
        return [row.split() for row in found[1].splitlines() if row.strip() and row[0] != "#"] if found else []

    @cached_property
    def definitions(self) -> dict[str, list[str]]:
        """The values of each definition, by its name in lower case."""
        return {name.lower(): values for name, *values in self.section("[DEFINITIONS]")}

    def numbers(self, name: str) -> list[float]:
        """A definition's values; none if it is absent or holds anything but finite numbers."""
        try:
            values = [float(word) for word in self.definitions.get(name.lower(), ())]
        except ValueError:
            return []
        return values if all(abs(value) < 1e12 for value in values) else []

    @property
    def name(self) -> str:
        """The name that the sequence gives itself."""
        return " ".join(self.definitions.get("name", ()))

    @property
    def version(self) -> tuple[int, ...]:
        """Major, minor and revision, or nothing."""
        return tuple(int(n[0]) for row in self.section("[VERSION]") if (n := re.match(r"\d{1,4}", row[-1])))

    @cached_property
    def digest(self) -> str:
        """The MD5 of all that precedes the signature."""
        return _md5(self.text.partition("\n[SIGNATURE]")[0])

    @cached_property
    def stated_signature(self) -> str:
        """The hash that the file ends with, if it has one."""
        return next((row[-1].lower()[:64] for row in self.section("[SIGNATURE]") if row[0] == "Hash"), "")

    @property
    def signature(self) -> str:
        """What a scanner records of the file: its stated hash, or else that of its content."""
        return self.stated_signature or self.digest

    @property
    def edited(self) -> bool:
        """Whether the content has changed since the file was signed."""
        return len(self.stated_signature) == 32 and not self.hashes_to(self.stated_signature)

    def hashes_to(self, signature: str) -> bool:
        """Writers differ in the line ending that they hash, and in whether the last one counts."""
        body = self.text.partition("\n[SIGNATURE]")[0]
        bodies = body, body + "\n", body.removesuffix("\n")
        return any(signature == _md5(text.replace("\n", end)) for text in bodies for end in ("\n", "\r\n"))

    @property
    def extensions(self) -> dict[str, int]:
        """The number that stands for each extension in the blocks' lists."""
        return {name: int(number) for name, number in re.findall(r"^extension (\w+) (\d{1,9})", self.text, re.M)}


def _md5(text: str) -> str:
    return hashlib.md5(text.encode("latin-1"), usedforsecurity=False).hexdigest()
