"""The manual is true: its code runs, its commands parse, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path
from urllib.parse import unquote

import pytest

from acq4_aec import clamp, cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^(<!-- not run -->\s*)?^( *)```(\w*)\n(.*?)^ *```$", re.M | re.S)
COMMAND = re.compile(r"(?:\$ )?(?:acq4-aec|python -m acq4_aec) (.+)")

GENERATOR = runpy.run_path(str(ROOT / "docs" / "generate.py"))


def short(page):
    return page.relative_to(ROOT).as_posix()


each_page = pytest.mark.parametrize("page", PAGES, ids=short)


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return FENCE.sub("", read(page))


def python_blocks(page):
    """Yield each block, compiled with the page's line numbers, and whether it is to be run."""
    text = read(page)
    for found in FENCE.finditer(text):
        if found[3] in ("python", "py"):
            source = re.sub(rf"(?m)^{found[2]}", "", found[4])
            padding = "\n" * text.count("\n", 0, found.start(4))
            yield compile(padding + source, str(page), "exec"), not found[1]


def command_lines(page):
    """Yield the arguments of each command, and whether it is a whole line or only a mention."""
    for found in FENCE.finditer(read(page)):
        for line in found[4].replace("\\\n", " ").splitlines():
            if command := COMMAND.fullmatch(line.strip()):
                yield shlex.split(re.split(r" [|>] ", command[1])[0], comments=True), True
    for span in re.findall(r"`([^`]+)`", prose(page)):
        if (command := COMMAND.fullmatch(" ".join(span.split()))) and "COMMAND" not in span:
            yield shlex.split(command[1]), False


def anchors(page):
    """Return the anchors that GitHub gives a page's headings."""
    found = set()
    for heading in re.findall(r"(?m)^#+ (.+)", prose(page)):
        words = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", heading).lower()
        name = re.sub(r"[^\w -]", "", words).replace(" ", "-")
        found.add(next(n for n in (name, *(f"{name}-{k}" for k in range(1, 99))) if n not in found))
    return found


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if "```py" in read(page)], ids=short)
def test_the_code_runs_top_to_bottom_in_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, namespace = list(python_blocks(page)), {"__name__": "__main__"}
    assert len(blocks) == read(page).count("```py")
    for code, runs in blocks:
        if runs:
            exec(code, namespace)


@each_page
def test_commands_parse(page, capsys):
    for arguments, whole in command_lines(page):
        try:
            _, unknown = cli._parser().parse_known_args(arguments)
        except SystemExit as stop:
            said = capsys.readouterr().err
            # A sentence may name a command or a flag and leave out its values.
            if stop.code and (whole or not re.search("are required|expected one argument", said)):
                pytest.fail(f"acq4-aec {shlex.join(arguments)}: {said}")
            commands = cli._parser()._subparsers._group_actions[0].choices
            usage = commands.get(arguments[0], cli._parser()).format_help()
            unknown = [
                a for a in arguments if a[:2] == "--" and a not in re.findall(r"--[\w-]+", usage)
            ]
        assert not unknown, f"acq4-aec {shlex.join(arguments)}"


@each_page
def test_links_anchors_and_images_resolve(page):
    broken = []
    text = re.sub(r"`[^`]*`", "", prose(page))
    for link in re.findall(r"(?:\]\(|src=\")([^)\s\"]+)", text):
        if re.match(r"\w+:", link):
            continue
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            broken.append(link)
    assert not broken


def test_the_pages_are_understood():
    files, scripts = (ROOT / "docs" / "how-to" / name for name in ("files.md", "scripts.md"))
    assert (["compensate", "recordings", "--fit", "--out", "results"], True) in command_lines(files)
    assert [runs for _, runs in python_blocks(scripts)] == [True, True, True, False]
    assert {"with-a-noise-recording", "without-one"} <= anchors(files)


@pytest.mark.parametrize("name", GENERATOR["PAGES"])
def test_the_reference_says_what_the_code_does(name):
    assert read(ROOT / "docs" / name) == GENERATOR["text"](name), "Run python docs/generate.py"


def test_the_reference_has_every_mechanism_with_its_equations_and_parameters():
    sections = read(ROOT / "docs" / "reference" / "mechanisms.md").split("\n### ")
    sections = {section.partition("\n")[0]: section for section in sections}
    for name in set(clamp.KINDS) & set(clamp.__all__) - {"Mechanism"}:
        kind = clamp.KINDS[name]
        assert all(line.strip() in sections[name] for line in kind.EQUATIONS.splitlines())
        assert all(f"| `{each.name}` |" in sections[name] for each in kind.PARAMETERS)


def test_the_manual_stays_short():
    written = [read(page) for page in PAGES if not read(page).startswith(GENERATOR["MARK"])]
    assert sum(len(text.split()) for text in written) < 18_000
