"""Every code block of the manual, and the notebook, runs."""

import json
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run(name, blocks):
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks):
        exec(compile(block, f"{name}, block {number + 1}", "exec"), namespace)
    return namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page):
    assert "om" in run(page.name, BLOCK.findall(page.read_text("utf-8")))


def test_the_notebook_runs():
    cells = json.loads((ROOT / "docs/examples/tutorial.ipynb").read_text("utf-8"))["cells"]
    namespace = run("notebook", ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"])
    assert namespace["mapped"].temp_error.min() > 0


def test_the_quickstart_reports_a_calibrated_map(capsys, tmp_path):
    runpy.run_path(str(ROOT / "docs/examples/quickstart.py"))
    assert 92 < float(re.search(r"coverage: ([\d.]+)%", capsys.readouterr().out)[1]) < 98
    assert {path.name for path in tmp_path.iterdir()} == {"survey_map.nc", "survey_map.png"}


@pytest.mark.parametrize("name", ["assimilation", "sound_speed", "reconstruction"])
def test_an_example_draws_its_picture(name, request, tmp_path, monkeypatch):
    if name == "reconstruction":
        request.getfixturevalue("data")
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"), run_name="__main__")
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
