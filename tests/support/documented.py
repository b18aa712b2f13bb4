"""The examples in the manual, so that tests run what users read."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def examples(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def example_files(page):
    """The examples that stand under a file name."""
    text = (ROOT / "docs" / page).read_text("utf-8")
    return dict(re.findall(r"^`([\w/.]+)`\n\n```\w+\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
