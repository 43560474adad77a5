"""The manual's examples run, and what it quotes and lists is in the source.

The notebooks are run by the manual's build.
"""

import ast
import json
import re
from pathlib import Path

import pytest

import cvxdecomp

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error:Solution may be inaccurate")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(read(page))], ids=lambda page: page.stem
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, names = read(page), {"__name__": "__main__"}
    for extra in re.findall(r"^import (torch|jax)$", text, re.MULTILINE):
        pytest.importorskip(extra)
    for example in EXAMPLE.finditer(text):
        padding = "\n" * text.count("\n", 0, example.start(1))  # Tracebacks show the page's lines.
        exec(compile(padding + example[1], page, "exec"), names)


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_without_outputs(notebook):
    for cell in json.loads(read(notebook))["cells"]:
        assert not cell.get("outputs") and not cell.get("execution_count")


def test_readme_links_lead_to_files():
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", read("README.md"))
    assert targets and not [target for target in targets if not (ROOT / target).exists()]


def test_api_page_lists_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", read("docs/api.md"), re.MULTILINE)
    assert set(cvxdecomp.__all__) <= set(listed)


def test_troubleshooting_quotes_real_messages():
    strings = "\n".join(
        node.value
        for path in Path(cvxdecomp.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(read(path)))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    _, _, text = read("docs/troubleshooting.md").partition("\n## ")
    quotes = re.findall("“(.*?)”", text.replace("\n", " "))
    assert quotes and not [quote for quote in quotes if quote not in strings]
