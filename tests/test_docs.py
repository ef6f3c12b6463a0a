"""Every block of the README and the manual is run, page by page, as a reader would.

A block that starts with `# NAME.EXT` is that file. Any other TOML is a spec, and must run. A line
of shell must exit with 0, unless its comment says `exits with N` or `needs` something. Each line
of text after shell must be among what that printed. The campaign needs a queue throughout, so
tests/clusters/test_campaign.py runs that page.
"""

import os
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import openpyxl
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "deploy" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
STUDY = """
solver = "investment"
[grid]
sigma = [0.1, 0.2, 0.3]
phi = [0.5, 0.9]
mu = [0.01, 0.03]
"""


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def furnish(project, page):
    """What a page takes for granted."""
    project.write("firms.csv", "year,sigma\n2020,0.1\n2021,0.2")
    book = openpyxl.Workbook()
    book.active.title = "Baseline"
    for row in (["sigma"], [0.1], [0.2]):
        book.active.append(row)
    book.save(project.folder / "firms.xlsx")
    project.write("model", '#!/bin/sh\necho "threshold = $2"').chmod(0o700)
    if page.stem in ("export", "figures", "report", "slices"):
        project.write("study.toml", STUDY)
        project.run()


def typed(project, line):
    """What it printed, or None if it is not for here."""
    if re.search(r"# needs (a cluster|Docker)", line):
        return None
    if line.startswith("make "):
        assert f"\n{' '.join(line.split()[:2])}\n" in (ROOT / ".ci" / "run").read_text()
        return None
    done = subprocess.run(
        ["bash", "-c", line], cwd=project.folder, capture_output=True, text=True, timeout=200
    )
    expected = re.search(r"# exits with (\d+)", line)
    assert done.returncode == int(expected[1] if expected else 0), line + done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) and page.stem != "campaign"],
    ids=lambda page: page.stem,
)
def test_a_page_works_as_written(project, monkeypatch, page):
    monkeypatch.chdir(project.folder)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    furnish(project, page)
    printed = []
    for number, (language, text) in enumerate(blocks(page)):
        if named := re.match(r"# (\w+\.\w+)\n", text):
            project.write(named[1], text)
            assert language != "toml" or tomllib.loads(text)
        elif language == "toml":
            project.sweep("run", project.write(f"block{number}.toml", text))
        elif language == "python":
            assert "assert " in text
            exec(text, {"__name__": "__main__"})
        elif language == "sh":
            printed = [typed(project, line) for line in text.splitlines()]
        else:
            assert language == "text"
            if None not in printed:
                assert [line for line in text.splitlines() if line not in "".join(printed)] == []


def test_the_reference_tables_are_those_of_the_code():
    refreshed = runpy.run_path(str(ROOT / "docs" / "generate.py"))["refreshed"]
    texts = {page.name: page.read_text("utf-8") for page in PAGES}
    assert [name for name, text in texts.items() if refreshed(text) != text] == [], "make docs"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_every_link_leads_somewhere_and_every_page_is_in_the_readme():
    for page in PAGES:
        for link in re.findall(r'(?:\]\(|src=")([\w/.#-]+)[)"]', page.read_text("utf-8")):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name} links to {link}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {link}"
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[2:] if f"docs/{page.name}" not in readme] == []
