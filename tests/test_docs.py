"""Every example of the manual is run, in the order of its page."""

import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest

from martnet_cli.cli.choices import setting_keys
from tests.helpers import ROOT, martnet, shell, torchrun
from tests.meshes import cube, text_stl

SLOW = pytest.mark.slow
PAGES = {page.stem: page for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]}
BLOCKS = {
    name: re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S) for name, page in PAGES.items()
}
del BLOCKS["architecture"]  # test_plan.py holds its excerpt against the source
WITH_EXAMPLES = [own for own in sorted(BLOCKS) if BLOCKS[own]]
GALLERY = {text.split()[1]: text for _, text in BLOCKS["gallery"]}
QUICK = ("python", "problems", "gallery", "reproduction")
"""Pages that train nothing, or next to nothing."""
BRIEF = ["trainer.steps=1", "trainer.figures=false"]
"""For the sweeps and the runs of built-in problems, which would take minutes."""
SHORTER = {"problem=steering.yaml": ["trainer.steps=300"]}


def run_command(capsys, program, *words):
    if program == "source":
        assert words == (".venv/bin/activate",)
    elif program == "make":
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
    elif program == "pip":
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        assert re.fullmatch(r"martnet\[(\w+)]", words[1])[1] in extras["optional-dependencies"]
    elif program == "torchrun":
        torchrun(*words[1:], *BRIEF * ("train" in words))
    elif "hydra/launcher=submitit_slurm" in words:  # there is no cluster to send it to
        words = [word.split(",")[0] for word in words if word != "-m"]
        assert "SlurmLauncher" in shell(*words, "--cfg", "hydra", check=True).stdout
    elif words[0] == "train" and not any(word.endswith(".yaml") for word in words):
        shell(*words, *BRIEF, check=True)
    else:
        assert program == "martnet"
        more = SHORTER.get(words[1], []) if words[0] == "train" else []
        status, output, errors = martnet(capsys, *words, *more)
        assert (status, "Warning" in output) == (0, False), output + errors


@pytest.mark.parametrize(
    "page", [pytest.param(own, marks=() if own in QUICK else SLOW) for own in WITH_EXAMPLES]
)
def test_the_examples_run(page, capsys):
    text_stl(cube(0, 20), "bracket.stl")
    for language, text in BLOCKS[page]:
        if language == "python":
            exec(text, {})
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                run_command(capsys, *shlex.split(line, comments=True))
        else:
            Path(name := text.split()[1]).write_text(text)
            if language == "yaml":
                run_command(capsys, "martnet", "check", f"problem={name}")


@SLOW
@pytest.mark.parametrize("name", GALLERY)
def test_the_gallery_is_solved(name, capsys):
    Path("mine.yaml").write_text(GALLERY[name])
    steps = 300 if name == "wires.yaml" else 0  # the first solve is enough for the others
    words = [f"trainer.steps={steps}", "trainer.figures=false", "hydra.run.dir=run"]
    status, output, errors = martnet(capsys, "train", "problem=mine.yaml", *words)
    assert (status, "Warning" in output) == (0, False), output + errors


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", own).replace(" ", "-").lower() for own in headings}


def test_links_lead_somewhere():
    for page in PAGES.values():
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {file}#{anchor}"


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
