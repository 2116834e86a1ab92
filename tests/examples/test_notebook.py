"""The example notebook, in a real kernel."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support.snippets import ROOT


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Proactor event loop")  # pyzmq's, on Windows
def test_the_notebook_has_no_stored_output_and_finds_what_it_simulates(tmp_path):
    book = nbformat.read(ROOT / "examples/entropy_and_ageing.ipynb", as_version=4)
    code = [cell for cell in book.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)

    check = "print('error', np.sqrt(np.mean((dudt - true_dudt_mV_per_K(dudt.index.to_numpy())) ** 2)))"
    book.cells.append(nbformat.v4.new_code_cell(check))
    NotebookClient(book, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in book.cells for output in cell.get("outputs", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    shown = [output.get("data", {}) for output in outputs]
    assert float(re.search(r"error (\S+)", printed)[1]) < 0.02
    assert float(re.search(r"Capacity changes by (\S+)", printed)[1]) == pytest.approx(-10, abs=0.3)
    assert "rows stored" in printed and "Warning" not in printed
    assert sum("application/vnd.plotly.v1+json" in each for each in shown) == 4
    assert any("How far to trust it" in each.get("text/html", "") for each in shown)
    assert not list(tmp_path.iterdir())
