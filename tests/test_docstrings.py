"""Whatever is public says what it takes and what it gives, and its examples are true."""

import doctest
import inspect
import re
from importlib import import_module

import pytest

from tests.test_surface import MODULES

PUBLIC = {
    getattr(module, name): name
    for module in (import_module(f"acq4_aec{suffix}") for suffix in MODULES)
    for name in module.__all__
    if callable(getattr(module, name))
}
FUNCTIONS = [each for each in PUBLIC if inspect.isfunction(each)]
CLASSES = [each for each in PUBLIC if inspect.isclass(each)]
WITH_EXAMPLES = [each for each in PUBLIC if ">>>" in (each.__doc__ or "")]


def section(thing, *titles):
    found = re.search(
        rf"(?ms)^({'|'.join(titles)})\n-+\n(.*?)(^\w+\n-+$|\Z)", inspect.getdoc(thing)
    )
    return found[2] if found else ""


def methods(cls):
    # A CircuitModel's methods are how the fit drives it. Users only hand it over.
    for name, member in inspect.getmembers(cls) if cls.__name__ != "CircuitModel" else ():
        ours = inspect.isroutine(member) and "acq4_aec" in (getattr(member, "__module__", "") or "")
        if ours and not name.startswith("_"):
            yield member


def test_every_function_and_method_says_what_it_returns():
    silent = {
        each.__qualname__
        for each in [*FUNCTIONS, *(method for cls in CLASSES for method in methods(cls))]
        if not inspect.getdoc(each)
        or (
            inspect.signature(each).return_annotation not in (None, "None")
            and not section(each, "Returns", "Yields")
            # A method may say it in its summary instead.
            and (each in FUNCTIONS or not inspect.getdoc(each).startswith("Return "))
        )
    }
    assert sorted(silent) == []


def test_every_function_describes_each_of_its_arguments():
    missing = [
        f"{function.__name__}({name})"
        for function in FUNCTIONS
        for name in inspect.signature(function).parameters
        if not re.search(rf"\b{name}\b", inspect.getdoc(function))
    ]
    assert missing == []
    assert [each.__name__ for each in FUNCTIONS if not section(each, "Parameters")] == []


def test_every_class_describes_its_parameters_or_attributes():
    assert all(cls.__doc__ for cls in CLASSES)
    things = [cls for cls in CLASSES if not issubclass(cls, Exception)]
    assert [cls.__name__ for cls in things if not section(cls, "Parameters", "Attributes")] == []


def test_the_main_methods_have_examples_and_references():
    main = {"calibrate", "fit_electrode", "Controller", "detect_spikes", "estimate_conductances"}
    assert main <= {PUBLIC[each] for each in WITH_EXAMPLES if section(each, "References")}


@pytest.mark.slow
@pytest.mark.parametrize("thing", WITH_EXAMPLES, ids=PUBLIC.get)
def test_the_example_gives_what_it_shows(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = dict(vars(inspect.getmodule(thing)))
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, PUBLIC[thing], None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
