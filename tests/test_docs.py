"""Every block of code in the manual is run, page by page and in order, in an empty folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
STAND_INS = {
    # These tests run under make, so its targets are only looked up.
    "make": f'exec env PATH="$PLAIN_PATH" make --dry-run --directory "{ROOT}" "$@"',
    "sbatch": 'while [[ $1 == --* ]]; do shift; done; env SLURM_{NTASKS,JOB_ID,ARRAY_TASK_ID}=2 bash "$@"',
    "srun": 'if [[ $1 == -n ]]; then exec mpirun "$@"; else exec mpirun -n 2 "$@"; fi',
}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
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
        else:
            assert language == "sh"
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True, timeout=200)
            assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text()
    assert [link for link in re.findall(r"\]\(([^)#:]+)[)#]", text) if not (page.parent / link).exists()] == []
    assert re.findall(r"<!-- begin (\S+) -->\n<!-- end", text) == []


def test_a_users_own_solvers_module_is_named_as_the_trouble(tmp_path):
    (tmp_path / "solvers.py").write_text("")
    (tmp_path / "script.py").write_text("import pdd")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert "solvers.py hides the package 'solvers', which is part of pdd; rename it" in done.stderr
