"""The notebooks run as they are, and say what their text claims."""

from pathlib import Path

import nbclient
import nbformat
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
# Each runs as a last cell.
CHECKS = {
    "blood_pressure": """
table = out.to_pandas()
assert table["converged"].all()
assert table["mean_sbp"].is_monotonic_increasing and table["sd_sbp"].is_monotonic_increasing
assert table["corr_dbp_sbp"].is_monotonic_decreasing
assert summary.r_squared.residuals.argmax() == 9
assert test.last_observed < test.model < test.no_trend
""",
    "geodesics": """
assert out.converged.all()
assert np.abs(out.value.mass - truth.mass).sum(axis=(1, 2)).max() < 0.03
""",
    "monte_carlo": """
assert 0 < mean["local"].argmin() < len(BANDWIDTHS) - 1
assert mean["local"].min() < mean["global"] / 3
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[path.stem]))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 2
