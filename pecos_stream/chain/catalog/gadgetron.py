"""Chains in the XML of Gadgetron's stream configurations, versions 1 and 2."""

from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from ...errors import PecosError
from ..registry import gadget_names
from ..spelling import quoted, suggestion


def read_xml(text: str) -> dict[str, Any]:
    """The table that the same chain would give as TOML. Readers, writers and `dll` elements are passed over."""
    try:
        root = fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise PecosError("An XML chain may not have a DOCTYPE or entities. Remove them.") from None
    except (ParseError, ValueError) as error:
        raise PecosError(f"This is not valid XML: {error}.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag == "gadgetronStreamConfiguration":
        nodes = root.findall("gadget")
    elif root.tag == "configuration":
        nodes = root.findall("stream/*")
    else:
        raise PecosError(
            f"An XML chain's root is configuration or gadgetronStreamConfiguration, not {quoted(root.tag)}."
        )
    entries = [_entry(node) for node in nodes]
    _follow_references(entries, [_field(node, "name") or _field(node, "classname") for node in nodes])
    return {"gadget": entries}


def _field(node: Element, name: str) -> str:
    return (node.get(name) or node.findtext(name) or "").strip()


def _entry(node: Element) -> dict[str, str]:
    if node.tag != "gadget":
        raise PecosError(f"A stream can hold only gadget elements here, not {quoted(node.tag)}.")
    name = _field(node, "classname") or _field(node, "name")
    if name not in gadget_names():
        raise PecosError(
            f"There is no gadget {quoted(name)}: Gadgetron's own gadgets do not run here."
            f"{suggestion(name, gadget_names())} The gadgets are: {', '.join(gadget_names())}."
        )
    return {_field(item, "name"): _field(item, "value") for item in node.findall("property")} | {"name": name}


def _follow_references(entries: list[dict[str, str]], labels: list[str]) -> None:
    """A value `key@label` stands for that property of the gadget with that label."""
    labelled = dict(zip(labels, entries, strict=True))
    for entry in entries:
        for key, value in entry.items():
            other, at, label = value.partition("@")
            if at and other in labelled.get(label, {}):
                entry[key] = labelled[label][other]
