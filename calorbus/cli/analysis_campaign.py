"""The campaign file that `calorbus analyze` writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from calorbus.analysis.campaign_file import CELL, Input, TwoCyclers, source_tables, write_tables
from calorbus.cli.app import say
from calorbus.cli.cell_names import files_by_cell
from calorbus.errors import UserError


def write_analysis(
    out: Path, files: Sequence[Path], cell: Mapping[str, Any], file_options: Mapping[str, Any], *, each: bool = False
) -> Path:
    """Write `out/campaign.toml` for one cell's files, or for a cell of each file."""
    by_cell = {name: [file] for name, file in files_by_cell(files).items()} if each else {CELL: list(files)}
    inputs = {name: [Input(file.absolute(), file_options) for file in own] for name, own in by_cell.items()}
    try:
        sources = source_tables(out, inputs, lambda warning: say(f"Warning: {warning}"), numbered=each)
    except TwoCyclers as refusal:
        raise UserError(
            f"{refusal} If they are parts of one test, give their folder, or a pattern in quotes such as "
            '"A1_*.csv". If they are different cells, add --each.'
        ) from None
    title = out.resolve().name if each else files[0].name.partition(".")[0]
    return write_tables(out, title, {"cells": dict.fromkeys(inputs, cell), "sources": sources}, say)
