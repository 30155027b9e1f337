"""The examples in docstrings, the README and the manual all run."""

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
METHODS = {
    f"{kind.__name__}.{name}": member
    for kind in (ccox.CensoredCox, ccox.CensoredCoxResults)
    for name, member in inspect.getmembers(kind, callable)
    if not name.startswith("_") and ">>>" in (member.__doc__ or "")
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_docstring_example(name):
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc((PUBLIC | METHODS)[name]), {}, name, name, 0
    )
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
