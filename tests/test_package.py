import doctest
import importlib.metadata
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from promises import is_pickled_by_name, public_api

import csrec

ROOT = Path(__file__).parent.parent


def test_version():
    assert csrec.__version__ == importlib.metadata.version("csrec")


def public(module):
    for name in module.__all__:
        member = getattr(module, name)
        yield from public(member) if inspect.ismodule(member) else [member]


@pytest.mark.parametrize(
    "member",
    [
        m
        for module in (csrec, csrec.diagnostics, csrec.distributed, csrec.estimators, csrec.plot)
        for m in public(module)
    ],
    ids=lambda member: member.__name__,
)
def test_docstring_examples(member):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(member, module=False, globs={}):
        runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize(
    "page", [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_the_code_on_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_examples_run(script, tmp_path):
    command = [sys.executable, "-Wignore:FigureCanvasAgg is non-interactive", script]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout
    assert "Warning" not in run.stderr


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   ~?(csrec\.\S+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    names = [name for name in public_api() if is_pickled_by_name(name)]
    assert sorted(listed) == sorted(names)


def test_an_unbuilt_checkout_explains_itself():
    command = [sys.executable, "-S", "-c", "import csrec"]  # -S hides the installed package
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "hides the installed package" in run.stderr


@pytest.mark.parametrize(
    ("extra", "package"),
    [("plot", "matplotlib"), ("estimators", "sklearn"), ("distributed", "dask")],
)
def test_extras_are_optional_and_named(extra, package, tmp_path):
    script = (
        f"import sys; sys.modules['{package}'] = None; import csrec; print('ok'); csrec.{extra}"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout == "ok\n"
    assert f"'.[{extra}]'" in run.stderr
