"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import epikoop
from epikoop.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_COMMANDS = ["../README.md", "getting-started.md", "configuration.md", "forecasting.md", "hubs.md"]
GUIDES = ["guide-paper.md", "guide-outbreak.md", "guide-hub.md", "guide-ages.md"]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert found
    return found


@pytest.fixture(autouse=True)
def in_a_clone(tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [*WITH_COMMANDS, *GUIDES])
def test_commands(page):
    if page == "guide-paper.md":
        Path("cholera.yaml").write_text(*blocks(page, "yaml"))
    for line in "".join(blocks(page, "sh")).replace("python train.py", "epikoop train").splitlines():
        assert main(shlex.split(line)[1:]) == 0, line


@pytest.mark.parametrize("page", ["configuration.md", "models.md", "formulas.md"])
def test_configs(page):
    for text in blocks(page, "yaml"):
        Path("config.yaml").write_text(text)
        assert epikoop.fit(config="config.yaml").status == "converged"


def test_python():
    exec("".join(blocks("python.md", "python")), {})
    assert Path("fit.pdf").exists()


def test_own_loss_term_and_network():
    exec("".join(blocks("guide-loss.md", "python")), {"__name__": "guide"})
    assert any(b"loss/survey" in events.read_bytes() for events in Path("runs/own").glob("*/events*"))
    assert any(b"loss/physics" in events.read_bytes() for events in Path("runs/siren").glob("*/events*"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
