"""Versions of other systems that are known not to work."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_typer_is_new_enough_for_todays_click():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    (least,) = (need.partition(">=")[2] for need in needs if need.startswith("typer"))
    assert tuple(map(int, least.split("."))) >= (0, 16)


def test_no_workflow_uses_an_action_that_is_retired_with_node_20():
    text = "".join(path.read_text(encoding="utf-8") for path in (ROOT / ".github/workflows").glob("*.yml"))
    used = re.findall(r"actions/(checkout|setup-python)@v(\d+)", text)
    assert used and all(int(version) >= {"checkout": 5, "setup-python": 6}[name] for name, version in used)
