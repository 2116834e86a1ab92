"""Every example in the manual, taken from the page itself. `test_manual_commands.py` runs the commands."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import tomli_w
import typer

from calorbus import physics
from calorbus.cli import load_commands
from calorbus.runtime.campaign.campaign import Campaign
from tests.support.snippets import PAGES, ROOT, blocks, calorbus_commands, page_text, shell_lines, write_files

TESTED_ELSEWHERE = {
    ("client.md", "python"): "tests/examples/test_running.py",
    ("first-campaign.md", "text"): "tests/examples/test_first_campaign_page.py",
    ("influxdb.md", "sql"): "tests/examples/test_manual_commands.py",
    ("instruments.md", "toml"): "tests/plugins/live/test_manual.py",
    ("plugins.md", "python"): "tests/examples/test_plugins_page.py",
    ("publishing.md", "python"): "tests/publishing/test_pybamm.py",
    ("python.md", "python"): "tests/results/test_tables.py",
    ("wire-format.md", "python"): "tests/examples/test_running.py",
}
TESTED_HERE = {("pages.md", "python"), ("scaling.md", "conf")}
DIAGRAMS = {("scaling.md", "text")}
NOT_RUN = {
    *("python3", "py", ".", r".venv\Scripts\activate", "pip", "pytest", "make", "set", "export"),
    *("docker", "sudo", "calorbus-service.exe", "powercfg"),
}
"""Other programs. They install software or change the machine."""

TOML = [
    pytest.param(page, block, id=f"{page}-{number}")
    for page in PAGES
    for number, block in enumerate(blocks(page, "toml"), 1)
    if (page, "toml") not in TESTED_ELSEWHERE
]
REST_OF_CAMPAIGN = {
    "cells": {name: {} for name in ("A1", "A2")},
    "sources": {"fbg": {"plugin": "simulated", "instrument": "fbg", "cell": "A1"}},
}
COMMANDS = typer.main.get_command(load_commands())


def command_for(words):
    """The command that the first words name, and the words after them."""
    command = COMMANDS
    while words and hasattr(command, "commands") and not words[0].startswith("-"):
        command, words = command.commands[words[0]], words[1:]
    return command, words


def test_no_kind_of_example_is_without_a_test():
    kinds = {(page, kind) for page in PAGES for kind in re.findall(r"^```(\w+)$", page_text(page), re.MULTILINE)}
    others = {(page, kind) for page, kind in kinds if kind not in ("toml", "sh", "bat")}
    assert others <= TESTED_ELSEWHERE.keys() | TESTED_HERE | DIAGRAMS
    for (page, _), test in TESTED_ELSEWHERE.items():
        assert page in (ROOT / test).read_text(encoding="utf-8")
    programs = {line.split()[0] for page in PAGES for line in shell_lines(page)}
    assert programs - NOT_RUN == {"calorbus"}


@pytest.mark.parametrize(("page", "block"), TOML)
def test_toml_loads_as_a_campaign(page, block, tmp_path):
    write_files(page, tmp_path)
    tables = tomllib.loads(block)
    for name, rest in REST_OF_CAMPAIGN.items():
        tables[name] = rest | tables.get(name, {})
    campaign = Campaign(tmp_path / "campaign.toml", tomli_w.dumps(tables))
    assert campaign.sources.keys() == tables["sources"].keys()
    assert tables.get("processors", {}).keys() <= campaign.processors["A1"].keys()


@pytest.mark.parametrize("page", [page for page in PAGES if calorbus_commands(page)])
def test_commands_have_valid_arguments(page):
    for line in calorbus_commands(page):
        command, arguments = command_for(shlex.split(line.partition(" > ")[0])[1:])
        command.make_context(command.name, arguments)


def test_commands_and_options_in_the_text_exist():
    for page in [*PAGES, "../README.md"]:
        for mention in re.findall(r"`calorbus ([^`]+)`", page_text(page)):
            command, words = command_for(mention.split())
            options = {"--help", *(name for parameter in command.params for name in parameter.opts)}
            assert {word for word in words if word.startswith("--")} <= options, f"{page}: {mention}"


def test_the_commands_page_lists_every_command():
    names = set()
    for name, command in COMMANDS.commands.items():
        names |= {f"{name} {part}" for part in getattr(command, "commands", ())} or {name}
    first_column = "".join(re.findall(r"^\| (`.*?) \|", page_text("commands.md"), re.MULTILINE))
    assert set(re.findall(r"`(.*?)`", first_column)) == names


def test_the_physics_page_has_the_public_modules_and_no_other():
    assert re.findall(r"^::: calorbus\.physics\.(\w+)", page_text("api/physics.md"), re.MULTILINE) == physics.__all__


def test_troubleshooting_names_only_codes_that_the_source_has():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "calorbus").rglob("*.py"))
    code_column = [line.split("|")[2] for line in page_text("troubleshooting.md").splitlines() if line.startswith("|")]
    codes = re.findall(r"`(\w+)`", "".join(code_column))
    assert len(codes) > 40
    assert [code for code in codes if f'"{code}"' not in source] == []


def test_the_panel_example_runs():
    (example,) = blocks("pages.md", "python")
    names = {}
    exec(example, names)
    assert [panel.page for panel in names["panels"]] == ["Ageing"]


def test_nats_accepts_the_servers_configuration(tmp_path):
    (example,) = blocks("scaling.md", "conf")
    (tmp_path / "nats.conf").write_text(example)
    program = shutil.which("nats-server", path=Path(sys.executable).parent) or "nats-server"
    subprocess.run([program, "-t", "-c", tmp_path / "nats.conf"], check=True)  # -t only reads the file
