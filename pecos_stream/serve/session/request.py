"""Which chain a client asks for, and with which settings. None of it is trusted."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from defusedxml.ElementTree import ParseError, fromstring

from ...chain.catalog import Catalog
from ...chain.runner import Chain
from ...errors import PecosError

# What python-ismrmrd-server's client and its manual ask for, so that they work unchanged.
_STOCK_NAMES = {"invertcontrast": "default", "simplefft": "fft"}
_FOR_STOCK_TOOLS = {"finish.pixels": "12bit", "finish.planes": True}  # all that its mrd2dicom and mrd2gif read
# The configs under which Gadgetron's users send a noise scan. The second serves for any other scan too.
_DEPENDENCY, _GADGETRON_DEFAULT = "default_measurement_dependencies", "default.xml"
_MAX_CHARACTERS = 1 << 20  # parsed, text takes many times its size
_DECLARATION = re.compile(r"\s*<\?xml[^>]*\?>\s*")


@dataclass
class Request:
    """It grows with each message before the first readout."""

    name: str = ""
    text: str = ""  # a chain of the client's own
    overrides: dict[str, Any] = field(default_factory=dict)
    external: bool = False  # the peer is Gadgetron, and this server its external module

    @property
    def is_dependency(self) -> bool:
        """Whether the client says that this scan only serves later ones."""
        return self.name.strip().removesuffix(".xml") == _DEPENDENCY

    @property
    def may_be_noise(self) -> bool:
        """Whether the config is one under which a noise scan comes on its own."""
        return self.is_dependency or self.name.strip() == _GADGETRON_DEFAULT

    def take_config(self, text: str) -> None:
        """Take a CONFIG_TEXT: a chain, or the `configuration` element of Gadgetron's `external` node."""
        properties = _external_properties(text)
        if properties is None:
            self.text = text.strip()
        else:
            self.external = True
            self.take_parameters(properties)

    def take_parameters(self, parameters: Mapping[str, Any]) -> None:
        """Take `gadget.key` settings and a chain's name. A scanner's dialogue sends much else, which is passed over."""
        for key in ("config", "customconfig"):
            name = parameters.get(key)
            if name not in (None, ""):
                self.name, self.text = str(name), ""
        self.overrides.update({key: value for key, value in parameters.items() if "." in key and value != ""})

    def chain(self, catalog: Catalog, default: str, note: Callable[[str], None]) -> Chain:
        """The chain that was asked for."""
        if self.text:
            return catalog.from_text(self.text, self.overrides)
        name, overrides = self.name.strip(), self.overrides
        if name in _STOCK_NAMES and name not in catalog.names():
            stock, name = name, default if _STOCK_NAMES[name] == "default" else _STOCK_NAMES[name]
            how = ""
            if stock == "invertcontrast" and "finish" in (step.name for step in catalog.named(name).steps):
                overrides, how = _FOR_STOCK_TOOLS | overrides, ", with 12-bit planes; contrast is not inverted"
            note(f"'{stock}' is another server's config. Chain '{name}' runs in its place{how}.")
        return catalog.named(name or default, overrides)


def json_parameters(text: str) -> dict[str, Any] | None:
    """The values in a JSON parameter message, or None if the TEXT is just a line for the log."""
    if not text.lstrip().startswith("{") or '"parameters"' not in text:
        return None
    if len(text) > _MAX_CHARACTERS:
        raise PecosError(f"The JSON parameter message is longer than {_MAX_CHARACTERS} characters.")
    try:
        parameters = json.loads(text).get("parameters")
    except (ValueError, RecursionError) as error:
        raise PecosError(f"The JSON parameter message is not valid JSON: {error}.") from None
    if parameters is not None and not isinstance(parameters, dict):
        raise PecosError('In the JSON parameter message, "parameters" must be an object of names and values.')
    return parameters


def _external_properties(text: str) -> dict[str, str] | None:
    """A version 2 chain has the same root as an external node's element, but also a `version` and a `stream`."""
    if _DECLARATION.fullmatch(text):  # the node has no `configuration` element
        return {}
    if len(text) > _MAX_CHARACTERS or not text.lstrip().startswith("<"):
        return None
    try:
        root = fromstring(text.lstrip(), forbid_dtd=True)
    except (ParseError, ValueError):
        return None  # reading it as a chain will name the fault
    tags = [element.tag.rpartition("}")[2] for element in (root, *root)]
    if tags[0] != "configuration" or {"version", "stream"} & set(tags):
        return None
    properties = {}
    for tag, element in zip(tags[1:], root, strict=True):
        name = (element.get("name") or element.findtext("{*}name", "")) if tag == "property" else tag
        value = element.get("value") or element.findtext("{*}value") or element.text or ""
        properties[name.strip()] = value.strip()
    return properties
