"""The examples in the README and the docs run and print what they say, and links lead somewhere."""

import ast
import inspect
import re
import shutil
from pathlib import Path

import pytest

import realize
from tests.released.facts import public_objects

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


NUMBER = re.compile(r"(?<![\w.^])[-+]?\d+\.?\d*(?:e[-+]?\d+)?")


def unprinted(comment, printed):
    """The numbers and truth values of a comment that the output lacks, to the digits given."""
    comment, printed = (text.replace("−", "-") for text in (comment, printed))
    values = [float(text) for text in NUMBER.findall(printed)]
    missing = [word for word in re.findall(r"\b(?:True|False)\b", comment) if word not in printed]
    for text in NUMBER.findall(comment):
        digits, _, exponent = text.partition("e")
        step = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        if not any(abs(value - float(text)) <= 0.51 * step for value in values):
            missing.append(text)
    return missing


def test_a_comment_is_held_to_the_digits_it_gives():
    assert unprinted("True -0.318 6 1e-9", "True -0.31813 6 1.2e-09") == []
    assert unprinted("False 0.318 7", "True -0.31813 6") == ["False", "0.318", "7"]


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name_of)
def test_examples_run_and_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    (script := tmp_path / "examples.py").write_text(source := "\n".join(examples(page)), "utf-8")
    names, faults = {"__name__": "__main__"}, []
    for statement in ast.parse(source).body:
        exec(compile(ast.Module([statement], []), script, "exec"), names)
        line, printed = source.splitlines()[statement.end_lineno - 1], capsys.readouterr().out
        if printed and (missing := unprinted(line.partition("  # ")[2], printed)):
            faults.append((line, printed, missing))
    assert faults == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_an_index_lists_every_page():
    indexes = [page for page in PAGES if page.name == "README.md"]
    links = {
        (index.parent / target).resolve()
        for index in indexes
        for target in re.findall(r"\]\(([^)#]+)", index.read_text(encoding="utf-8"))
    }
    assert [name_of(page) for page in PAGES[1:] if page.resolve() not in links] == []


def test_the_page_on_notes_lists_exactly_the_codes_in_the_source():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "realize").rglob("*.py"))
    page = (ROOT / "docs" / "notes.md").read_text(encoding="utf-8")
    listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", page, re.M)))
    assert {*listed, "user"} == set(re.findall(r'\bNote\(\s*"(\w+)"', source))


def test_the_reference_lists_every_top_level_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in realize.__all__ if not re.search(rf"`{name}[`(]", reference)] == []


def test_every_argument_of_every_public_function_is_documented():
    functions = {path: value for path, value in public_objects() if inspect.isfunction(value)}
    by_name = {path.rpartition(".")[2]: value for path, value in functions.items()}
    missing = []
    for path, function in functions.items():
        text = function.__doc__ or ""
        # A docstring may leave the arguments that it shares to that of another function.
        for other in re.findall(r"arguments\s+are\s+those\s+of\s+`(?:realize\.)?(\w+)`", text):
            text += by_name[other].__doc__
        names = inspect.signature(function).parameters
        missing += [f"{path}({name})" for name in names if not re.search(rf"\b{name}\b", text)]
    assert missing == []
