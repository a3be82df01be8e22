"""The Python of the README and the docs runs, page by page, and prints what the page says."""

import re

import jax
import matplotlib
import pytest

import jaxncp

from checks import ROOT, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.fixture
def defaults():
    """A page starts as a user's program does, in float32."""
    matplotlib.use("Agg")
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *slow(*(p for p in PAGES[1:] if "```python" in p.read_text("utf-8")))],
    ids=lambda page: page.name,
)
def test_the_examples(page, defaults, capsys):
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split(), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*jaxncp.__all__, *jaxncp.mjx.__all__, *jaxncp.plot.__all__, *jaxncp.problems.__all__]
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []
    statuses = (ROOT / "docs" / "statuses.md").read_text("utf-8")
    assert all(status.name in statuses for status in jaxncp.Status)
