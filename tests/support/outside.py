"""Captures and vectors from other projects. They are not ours to ship, so tests may skip."""

import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FOLDER = Path(os.environ.get("TAILBITE_TEST_DATA", ROOT.parent / "shared" / "data"))


def rows(name):
    path = FOLDER / f"{name}.jsonl"
    if not path.exists():
        pytest.skip(f"no {path.name}: set TAILBITE_TEST_DATA to the folder that holds it")
    return [json.loads(line) for line in path.read_text().splitlines()]
