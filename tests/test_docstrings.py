"""Runs the example that each public function and class has in its docstring."""

import doctest

import numpy as np
import pytest

import enkfml as ek

PUBLIC = {
    name: item
    for module in (ek, ek.analysis, ek.offline)
    for name in module.__all__
    if callable(item := getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_example(name):
    parser, names = doctest.DocTestParser(), {"np": np, "ek": ek}
    example = parser.get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried > failed == 0
