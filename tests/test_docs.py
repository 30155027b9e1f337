"""The examples in docstrings, the README and the manual all run."""

import ast
import doctest
import inspect
import re
import shlex

import pytest

import ccox
from ccox.cli import main
from tests.support import ROOT

PUBLIC = {name: getattr(ccox, name) for name in ccox.__all__ if name != "scenarios"}
PUBLIC |= {name: getattr(ccox.scenarios, name) for name in ccox.scenarios.__all__}
# Every public name must have an example. Any other docstring that has one is run too.
EXAMPLES = {name: inspect.getdoc(thing) for name, thing in PUBLIC.items()}
EXAMPLES |= {
    f"{path.parent.name}.{path.stem}.{node.name}.{node.lineno}": text
    for path in sorted((ROOT / "ccox").rglob("*.py"))
    if ">>>" in (source := path.read_text("utf-8"))
    for node in ast.walk(ast.parse(source))
    if isinstance(node, ast.ClassDef | ast.FunctionDef)
    and ">>>" in (text := ast.get_docstring(node) or "")
    and text not in EXAMPLES.values()
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", EXAMPLES)
def test_docstring_example(name):
    test = doctest.DocTestParser().get_doctest(EXAMPLES[name], {}, name, name, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, colon, capsys):
    text, names, printed = page.read_text("utf-8"), {}, ""
    colon.to_csv("trial.csv", index=False)
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        elif language == "text":
            assert code == printed
        elif language == "sh":
            for line in re.findall(r"^ccox (.*)", code, re.M):
                assert main(shlex.split(line)) == 0
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
