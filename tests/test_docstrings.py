"""Runs the examples in the docstrings of the public names."""

import doctest

import numpy as np
import pytest

import enkfml as ek

PUBLIC = {name: getattr(module, name) for module in (ek, ek.offline) for name in module.__all__}


@pytest.mark.parametrize("name", [k for k, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")])
def test_example(name):
    parser, names = doctest.DocTestParser(), {"np": np, "ek": ek}
    example = parser.get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
