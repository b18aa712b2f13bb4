import re
import shlex
import tomllib
from pathlib import Path

import pytest
from documented import ROOT, examples
from typer.main import get_command

from pecos_stream import cli
from pecos_stream.chain import Catalog
from pecos_stream.chain.registry import find_gadget, gadget_names

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def links(page):
    return re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in links(page):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_leads_to_every_page():
    assert {ROOT / name for name, _ in links(PAGES[0])} >= set(PAGES[1:])


def test_the_source_names_only_pages_that_exist():
    files = [ROOT / "Makefile", *ROOT.glob("docker/*"), *ROOT.glob("schemas/*.json"), *ROOT.glob("[!.]*/**/*.py")]
    named = {
        name for file in filter(Path.is_file, files) for name in re.findall(rb"docs/[\w-]+\.md", file.read_bytes())
    }
    assert named
    assert not [name for name in named if not (ROOT / name.decode()).exists()]


def test_the_manuals_commands_and_flags_exist():
    application = get_command(cli._application([]))
    blocks = (text for page in PAGES for text in re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    lines = re.findall(r"pecos-stream (?!-)([^|\n]+)", "".join(blocks).replace("\\\n", " "))
    commands = [words for line in lines if (words := shlex.split(line, comments=True))[0].isalpha()]
    assert commands
    for words in commands:
        command = application
        for word in words:
            if hasattr(command, "commands") and word[0] != "-":
                command = command.commands[word]
            elif re.match("--?[a-z]", word):
                assert any(word in option.opts + option.secondary_opts for option in command.params), words


def test_the_manuals_settings_exist():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    settings = set(re.findall(rf"[` \"]({'|'.join(gadget_names())})\.(?!py|toml)(\w+)", text))
    assert settings
    assert not [(name, key) for name, key in settings if key not in find_gadget(name).settings.model_fields]


def test_the_field_maps_chain_loads():
    (text,) = examples("field-maps.md", "toml")
    (step,) = (step for step in Catalog().from_text(text).steps if step.name == "field_map")
    assert step.settings.polynomial == tomllib.loads(text)["gadget"][0]["polynomial"]
