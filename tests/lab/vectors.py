"""Known answers, which are kept beside the project and not in it."""

import json
from pathlib import Path

import pytest


def vectors(name):
    if not (path := Path(__file__).parents[3] / "shared/vectors" / name).exists():
        pytest.skip(f"the known answers are absent: {path}", allow_module_level=True)
    return json.loads(path.read_text())
