"""Every block of code in the manual is run, page by page and in order, in an empty folder."""

import dataclasses
import functools
import importlib
import inspect
import operator
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pdd
from docs.tools import reference
from pdd import examples
from pdd.decomposition.subdomains.request import EllipticMethod
from pdd.multilevel.settings import MultilevelMethod

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
GALLERY = ROOT / "docs" / "gallery.md"
FIRST_RELEASE = sorted((ROOT / "tests" / "stored" / "first-release").glob("*.md"))
STAND_INS = {
    # These tests run under make, so its targets are only looked up.
    "make": f'exec env PATH="$PLAIN_PATH" make --dry-run --directory "{ROOT}" "$@"',
    "sbatch": 'while [[ $1 == --* ]]; do shift; done; env SLURM_{NTASKS,JOB_ID,ARRAY_TASK_ID}=2 bash "$@"',
    "srun": 'if [[ $1 == -n ]]; then exec mpirun "$@"; else exec mpirun -n 2 "$@"; fi',
}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES + FIRST_RELEASE if blocks(page) and page != GALLERY],
    ids=lambda page: f"{page.parent.name}/{page.stem}" if page.parent != ROOT else page.stem,
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("jobs").symlink_to(ROOT / "jobs")
    Path("bin").mkdir()
    for name, script in STAND_INS.items():
        Path("bin", name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PLAIN_PATH", os.environ["PATH"])
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{Path(sys.executable).parent}", prepend=":")
    names = {}
    for language, code in blocks(page):
        if language == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language != "text":  # which is a picture, or what a command prints
            assert language == "sh"
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True, timeout=200)
            assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text()
    assert [link for link in re.findall(r"\]\(([^)#:]+)[)#]", text) if not (page.parent / link).exists()] == []
    assert re.findall(r"<!-- begin (\S+) -->\n<!-- end", text) == []


def test_the_gallery_has_every_example_as_it_is():
    cases = [examples.path(name).read_text().partition("\n")[2] for name in examples.names()]
    assert sorted(code for _, code in blocks(GALLERY)) == sorted(cases)


def test_the_reference_is_current_and_has_every_public_name():
    untyped = functools.partial(re.sub, r"(?m)^(\| `\w+` \|)[^|]*", r"\1")  # Python's versions spell types differently
    assert untyped(reference.PAGE.read_text()) == untyped(reference.page()), "run `make docs`"
    assert sorted(" ".join(reference.GROUPS.values()).split()) == pdd.__all__


@pytest.mark.parametrize("name", sorted(set(pdd.__all__) - {"plan", "Result", "InputError", "SampleError"}))
def test_help_names_every_argument(name):
    thing = getattr(pdd, name)
    assert [
        each for each in inspect.signature(thing).parameters if not re.search(f" {each}: |`{each}`", thing.__doc__)
    ] == []


def test_the_keywords_of_solve_are_the_keys_of_the_methods_with_their_defaults():
    keywords = inspect.signature(pdd.solve).parameters
    for method in (EllipticMethod, MultilevelMethod):
        assert all(keywords[each.name].default == each.default for each in dataclasses.fields(method))


def test_the_functions_that_the_papers_page_names_exist():
    places = re.findall(r"`([\w/]+)\.py:([\w.]+)`", (ROOT / "docs" / "papers.md").read_text())
    assert len(places) > 30
    for file, name in places:
        operator.attrgetter(name)(importlib.import_module(file.replace("/", ".")))


def test_no_test_takes_its_helpers_from_the_benchmarks():
    importing = re.compile(r"^\s*(from|import) benchmarks", re.MULTILINE)
    assert [each for each in (ROOT / "tests").rglob("*.py") if importing.search(each.read_text())] == []


def test_a_users_own_solvers_module_is_named_as_the_trouble(tmp_path):
    (tmp_path / "solvers.py").write_text("")
    (tmp_path / "script.py").write_text("import pdd")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert "solvers.py hides the package 'solvers', which is part of pdd; rename it" in done.stderr
