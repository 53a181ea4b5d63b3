"""Every public function spells out its keywords, documents them, and has an example that runs."""

import argparse
import doctest
import inspect
import re
from dataclasses import fields
from importlib import import_module
from typing import get_type_hints, is_typeddict

import pytest

import ecosweep as es
from ecosweep.sweeps.request import option_names

FUNCTIONS = [name for name in es.__all__ if inspect.isfunction(getattr(es, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_is_spelt_out_typed_and_documented(name):
    function = getattr(es, name)
    signature, text = inspect.signature(function), inspect.getdoc(function)
    assert signature.return_annotation is not signature.empty
    headings = re.findall(r"^(\w[\w ]*)\n-{3,}$", text, re.MULTILINE)
    assert {"Returns", "Examples"} <= set(headings) and ("Parameters" in headings or not signature.parameters)
    entries = re.findall(r"^(\w[\w, ]*) : ", text.partition("\nReturns\n")[0], re.MULTILINE)
    assert sorted(word for entry in entries for word in entry.split(", ")) == sorted(signature.parameters)
    for parameter in signature.parameters.values():
        assert parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        assert parameter.annotation is not parameter.empty


def test_sweep_takes_every_option_and_no_other_keyword_is_an_option_that_it_ignores():
    own = {"model", "vary", "store", "client", "workers", "cluster", "overwrite", "extend", "progress"}
    assert set(inspect.signature(es.sweep).parameters) - own == set(option_names())


@pytest.mark.parametrize("name", ["analyze", "simulate", "bifurcations", "optimize"])
def test_a_function_takes_the_options_of_its_command(name, monkeypatch):
    command, classes = import_module(f"ecosweep.cli.{name}"), []
    monkeypatch.setattr(command, "add_options", lambda parser, options, *_: classes.append(options))
    command.add_arguments(argparse.ArgumentParser())
    options = {field.name for cls in classes for field in fields(cls)}
    assert options and options <= set(inspect.signature(getattr(es, name)).parameters)


@pytest.mark.parametrize("name", ["analyze", "bifurcations", "optimize"])
def test_a_dict_result_has_typed_keys(name):
    returned = get_type_hints(inspect.unwrap(getattr(es, name)))["return"]
    assert all(map(is_typeddict, getattr(returned, "__args__", [returned])))


def test_a_misspelt_keyword_is_bad_input_with_a_suggestion():
    with pytest.raises(es.InputError, match="t_ned.*t_end"):
        es.sweep("toxic-reserve", {"E": [1]}, t_ned=5)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FUNCTIONS, "Model"])
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(getattr(es, name), name, globs={}):
        runner.run(example)
    assert runner.tries and not runner.failures
