import tomllib

import pytest

from calorbus.api import UserError
from calorbus.cli.commands.new_plugin import Kind, new_plugin
from tests.support.snippets import run_pytest


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_tests_of_new_plugins_pass(tmp_path):
    names = {"my-gauge": Kind.source, "random": Kind.processor, "Lab_DB-2-": Kind.sink}
    for name, kind in names.items():
        new_plugin(kind, name)
    assert "3 passed" in run_pytest(tmp_path, *names)


def test_a_polled_sensor_is_short_and_fetches_no_calorbus(tmp_path):
    new_plugin(Kind.source, "my-gauge")
    assert len((tmp_path / "my-gauge/calorbus_my_gauge.py").read_text().splitlines()) <= 25
    assert tomllib.loads((tmp_path / "my-gauge/pyproject.toml").read_text())["project"]["dependencies"] == []


@pytest.mark.parametrize(
    ("kind", "name", "message"),
    [
        (Kind.source, "../up", "must start with a letter"),
        (Kind.source, "3d", "must start with a letter"),
        (Kind.source, "file", "already, from calorbus"),
        (Kind.processor, "events", "reserved"),
        (Kind.sink, "nul", "reserved"),
        (Kind.sink, "mine", "exists already"),
    ],
)
def test_a_name_that_cannot_serve_is_refused(tmp_path, kind, name, message):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/README.md").write_text("Work of mine.")
    with pytest.raises(UserError, match=message):
        new_plugin(kind, name)
    assert [path.read_text() for path in tmp_path.rglob("*.*")] == ["Work of mine."]
