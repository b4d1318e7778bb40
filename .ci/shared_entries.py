"""A Griffe extension for the site, for entries such as `mean, std: ...` that describe two names."""

from __future__ import annotations

import re
from typing import Any

import griffe

NAMES = re.compile(r"^ +\w+(, \w+)+:", re.MULTILINE)


class SharedEntries(griffe.Extension):
    """Griffe takes what follows the first space for a type, so the spaces are made unbreakable."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = NAMES.sub(
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), obj.docstring.value
            )
