"""Fails unless the files that state the version agree, with each other and with a tag if given.

python .ci/check_version.py [TAG]
"""

import re
import sys
from pathlib import Path

PLACES = {
    "meson.build": r"(?m)^\s*version: '(.+)'",
    "enkfml/__init__.py": r'(?m)^__version__ = "(.+)"',
    "CITATION.cff": r'(?m)^version: "?([^"\s]+)',
}

root = Path(__file__).resolve().parents[1]
found = {
    name: "v" + re.search(pattern, (root / name).read_text(encoding="utf-8"))[1]
    for name, pattern in PLACES.items()
}
if any(sys.argv[1:]):
    found["the tag"] = sys.argv[1]
if len(set(found.values())) > 1:
    sys.exit("the versions differ: " + ", ".join(f"{name} has {v}" for name, v in found.items()))
