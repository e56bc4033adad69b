"""Every example in examples/papers runs, prints and draws. tests/examples holds their claims."""

import re

import pytest

from tests.examples.running import FOLDER, NAMES, example

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", NAMES)
def test_example_prints_its_figures_and_writes_one_png(name):
    ran = example(name)
    assert list(ran.files) == [f"{name}.png"]
    assert ran.files[f"{name}.png"].startswith(b"\x89PNG")
    assert ran.results
    assert len(ran.printed.splitlines()) > 1


@pytest.mark.parametrize("name", NAMES)
def test_example_is_a_script_on_the_public_api(name):
    source = (FOLDER / f"{name}.py").read_text(encoding="utf-8")
    assert source.endswith('if __name__ == "__main__":\n    run(main)\n')
    assert not re.search(r"\w\._[a-z]|import _[a-z]", source)
