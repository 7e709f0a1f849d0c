import re
import shlex
from pathlib import Path

import pytest

from martnet_cli.cli.choices import setting_keys
from tests.helpers import ROOT, martnet

SLOW = pytest.mark.slow
GALLERY = dict(
    re.findall(r"```yaml\n# (\w+).yaml\n(.*?)```", (ROOT / "docs/gallery.md").read_text(), re.S)
)


@pytest.mark.parametrize(
    "page",
    [
        "python.md",
        *(
            pytest.param(f"{page}.md", marks=SLOW)
            for page in ("tutorial", "time", "refining", "families", "bodies")
        ),
    ],
)
def test_the_examples_run(page, capsys):
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    assert blocks
    for language, text in blocks:
        if language == "python":
            exec(text, {})
        elif language == "sh":
            status, output, errors = martnet(capsys, *shlex.split(text)[1:])
            assert (status, "Warning" in output) == (0, False), output + errors
        elif language != "text":
            Path(text.split()[1]).write_text(text)


@pytest.mark.parametrize("name", GALLERY)
def test_the_gallery_is_read(name, capsys):
    Path("mine.yaml").write_text(GALLERY[name])
    status, output, errors = martnet(capsys, "check", "problem=mine.yaml")
    assert status == 0, output + errors


@SLOW
@pytest.mark.parametrize("name", GALLERY)
def test_the_gallery_is_solved(name, capsys):
    Path("mine.yaml").write_text(GALLERY[name])
    steps = 300 if name == "wires" else 0  # the first solve is enough for the others
    words = [f"trainer.steps={steps}", "trainer.figures=false", "hydra.run.dir=run"]
    status, output, errors = martnet(capsys, "train", "problem=mine.yaml", *words)
    assert (status, "Warning" in output) == (0, False), output + errors


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_setting_is_documented():
    text = (ROOT / "docs/configuration.md").read_text()
    keys = [
        key
        for key in setting_keys()
        if not key.startswith(("hydra", "problem", "method.name", "optimizer.name"))
    ]
    assert [
        key for key in keys if f"{key}`" not in text and f"`.{key.split('.')[-1]}`" not in text
    ] == []
