"""Every public function documents its parameters and its result, with an example that runs."""

import doctest
import inspect
import re

import pytest

import pmpc

FUNCTIONS = [name for name in pmpc.__all__ if inspect.isfunction(getattr(pmpc, name))]
LONG = {"gap", "margins", "paper", "size", "sweep"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_parameter_and_the_result_are_documented(name):
    function = getattr(pmpc, name)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    documented = set(re.findall(r"^    \**(\w+):", text, re.M))
    assert set(signature.parameters) - documented == set()
    assert signature.return_annotation is None or "Returns:" in text


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in FUNCTIONS]
)
def test_the_example_runs_and_prints_what_it_shows(name):
    text = inspect.getdoc(getattr(pmpc, name))
    example = doctest.DocTestParser().get_doctest(text, {"pmpc": pmpc}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted > 0 == outcome.failed
