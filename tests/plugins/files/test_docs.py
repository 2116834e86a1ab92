import re
import tomllib
from pathlib import Path

from calorbus.plugins.files.source import FileSource

PAGE = (Path(__file__).parents[3] / "docs" / "files.md").read_text(encoding="utf-8")


def test_the_pages_examples_are_valid_and_it_names_every_setting():
    blocks = [tomllib.loads(block) for block in re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)]
    tables = [table for block in blocks for table in block["sources"].values()]
    assert [table.pop("plugin") for table in tables] == ["file"] * 4
    assert all(FileSource(FileSource.Settings(**table), "file").cells() for table in tables)
    assert [name for name in FileSource.Settings.model_fields if f"`{name}`" not in PAGE] == []
