"""Write the JSON Schemas of gadgets and chain files, and docs/gadgets.md, from the gadgets themselves.

Run it as `make schemas`.
"""

import inspect
import json
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from pecos_stream.chain.catalog.recipe import Entry, Recipe
from pecos_stream.chain.catalog.settings import is_local
from pecos_stream.chain.gadget import Gadget
from pecos_stream.chain.registry import find_gadget
from pecos_stream.chain.runner import type_name

ROOT = Path(__file__).resolve().parent.parent
DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
BOUNDS = {"exclusiveMinimum": ">", "minimum": "≥", "exclusiveMaximum": "<", "maximum": "≤"}
INTRODUCTION = """\
<!-- Generated from gadgets/ by `make schemas`. -->
# Gadgets

Change a setting in a [chain file](chains.md), or with `--set gadget.key=value`. A setting marked *server side* names
a file, so a remote client cannot give it. The same settings are in `schemas/` as JSON Schema.
"""


def built_in() -> dict[str, Gadget]:
    """This distribution's gadgets, whatever else is installed."""
    names = distribution("pecos-stream").entry_points.select(group="pecos_stream.gadgets").names
    return {name: find_gadget(name) for name in sorted(names)}


def generated() -> dict[Path, str]:
    """Each file, with what it should hold."""
    gadgets = built_in()
    schemas = {name: settings_schema(name, gadget) for name, gadget in gadgets.items()}
    files = {ROOT / "schemas" / "gadgets" / f"{name}.json": as_json(schema) for name, schema in schemas.items()}
    files[ROOT / "schemas" / "chain.json"] = as_json(chain_schema(schemas))
    files[ROOT / "docs" / "gadgets.md"] = manual(gadgets, schemas)
    return files


def as_json(schema: dict[str, Any]) -> str:
    return json.dumps(DIALECT | schema, indent=2, ensure_ascii=False) + "\n"


def summary(gadget: Gadget) -> str:
    return " ".join((inspect.getdoc(gadget.function) or "").split("\n\n")[0].split())


def settings_schema(name: str, gadget: Gadget) -> dict[str, Any]:
    schema: dict[str, Any] = gadget.settings.model_json_schema() | {"title": name, "description": summary(gadget)}
    return flattened(schema, schema.pop("$defs", {}))  # type: ignore[no-any-return]


def flattened(node: Any, definitions: dict[str, Any]) -> Any:
    """A schema with its references written out, so that it can stand inside another."""
    if isinstance(node, list):
        return [flattened(item, definitions) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        node = definitions[node["$ref"].rpartition("/")[2]] | {key: node[key] for key in node if key != "$ref"}
    return {key: flattened(value, definitions) for key, value in node.items()}


def chain_schema(schemas: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """A chain file's schema. It checks the built-in gadgets' settings, and lets other gadgets pass."""
    schema, entry = Recipe.model_json_schema() | {"title": "Chain file"}, Entry.model_json_schema()
    entry["properties"]["name"]["examples"] = list(schemas)
    placing = dict.fromkeys(entry["properties"], True)
    entry["allOf"] = [
        {
            "if": {"properties": {"name": {"const": name}}},
            "then": {"properties": placing | settings["properties"], "additionalProperties": False},
        }
        for name, settings in schemas.items()
    ]
    return schema | {"$defs": {"Entry": entry}}


def manual(gadgets: dict[str, Gadget], schemas: dict[str, dict[str, Any]]) -> str:
    lines = [INTRODUCTION, "| Gadget | Takes | Gives |", "|---|---|---|"]
    lines += [f"| [`{name}`](#{name}) | {type_name(g.takes)} | {type_name(g.gives)} |" for name, g in gadgets.items()]
    for name, gadget in gadgets.items():
        lines += ["", f"## {name}", "", inspect.getdoc(gadget.function) or ""]
        if properties := schemas[name]["properties"]:
            lines += ["", "| Setting | Values | Default | Meaning |", "|---|---|---|---|"]
        for key, field in properties.items():
            kind = values(field) + (", *server side*" if is_local(gadget.settings, key) else "")
            meaning = " ".join(field["description"].split()).replace("|", "\\|")
            lines.append(
                f"| `{key}` | {kind} | {default(field, key in schemas[name].get('required', ()))} | {meaning} |"
            )
    return "\n".join(lines) + "\n"


def values(field: dict[str, Any]) -> str:
    """What a setting accepts, in words."""
    if "anyOf" in field:
        return " or ".join(values(choice) for choice in field["anyOf"] if choice.get("type") != "null")
    if "enum" in field or "const" in field:
        return ", ".join(f"`{choice}`" for choice in field.get("enum", [field.get("const")]))
    if field.get("type") == "array":
        items = field.get("prefixItems")
        return f"[{', '.join(map(values, items))}]" if items else f"list of {values(field['items'])}"
    if "path" in field.get("format", ""):
        return "path"
    words = {"boolean": "true or false", "string": "text", "object": "table"}
    bounds = ", ".join(f"{sign} {field[key]:g}" for key, sign in BOUNDS.items() if key in field)
    return f"{words.get(field['type'], field['type'])} {bounds}".rstrip()


def default(field: dict[str, Any], required: bool) -> str:
    if field.get("default") is None:
        return "required" if required else "unset"
    return "`" + json.dumps(field["default"]).replace('"', "") + "`"


if __name__ == "__main__":
    files = generated()
    for stale in set((ROOT / "schemas" / "gadgets").glob("*.json")) - files.keys():
        stale.unlink()
    for path, text in files.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8", newline="\n")
