"""The two ends of runPython in python.ts."""
import json
from pathlib import Path


def given():
    return json.loads(Path("input.json").read_text(encoding="utf-8"))


def answer(output):
    """Tensors and arrays become lists."""
    Path("output.json").write_text(json.dumps(output, default=lambda array: array.tolist()))
