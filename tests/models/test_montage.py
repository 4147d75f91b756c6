import mne
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedeeg.errors import InputError
from models.montage import electrode_key, grid_cells
from sim.datasets.shin import CHANNELS as SHIN

with mne.use_log_level("error"):
    MONTAGE = next(name for name in mne.channels.get_builtin_montages() if name.endswith("_1005"))
    ALL = mne.channels.make_standard_montage(MONTAGE).ch_names
SCALP = [name for name in ALL if name not in ("A1", "A2", "M1", "M2")]


def test_ten_ten_electrodes_take_their_own_row_and_column():
    expected = {
        "Fp1": (0, 3), "F7": (2, 0), "F4": (2, 6), "FC5": (3, 1), "T3": (4, 0),
        "CZ": (4, 4), "T8": (4, 8), "T6": (6, 8), "POz": (7, 4), "O2": (8, 5),
    }  # fmt: skip
    assert grid_cells(list(expected)) == list(expected.values())


def test_an_electrode_beyond_the_edge_yields_to_the_one_that_belongs_there():
    assert grid_cells(["TP9", "TP7"]) == [(4, 0), (5, 0)]


@pytest.mark.parametrize(("rows", "columns"), [(6, 7), (8, 7), (10, 11)])
def test_the_scalp_is_stretched_to_fill_other_grids(rows, columns):
    front, back, left, right = grid_cells(["Fpz", "Oz", "T7", "T8"], rows, columns)
    assert (front, back) == ((0, columns // 2), (rows - 1, columns // 2))
    assert (left[1], right[1], left[0]) == (0, columns - 1, right[0])
    (_, f3), (_, f4) = grid_cells(["F3", "F4"], rows, columns)
    assert f3 == columns - 1 - f4
    assert len(set(grid_cells(SCALP[: rows * columns], rows, columns))) == rows * columns
    with pytest.raises(InputError, match=f"{rows}×{columns} grid holds {rows * columns} "):
        grid_cells(SCALP[: rows * columns + 1], rows, columns)


@pytest.mark.parametrize("grid", [(6, 7), (8, 7)])
def test_a_crowded_grid_keeps_the_central_electrodes_inside_the_temporal_ones(grid):
    column = {name: at[1] for name, at in zip(SHIN, grid_cells(SHIN, *grid), strict=True)}
    assert column["T7"] < column["C3"] < column["Cz"] < column["C4"] < column["T8"]
    assert column["C3"] + column["C4"] == column["FC5"] + column["FC6"] == grid[1] - 1


@given(st.lists(st.sampled_from(SCALP), min_size=1, max_size=81, unique_by=electrode_key))
def test_every_montage_gets_distinct_cells_whatever_its_order(channels):
    cells = grid_cells(channels)
    assert len(set(cells)) == len(channels)
    assert all(0 <= row < 9 and 0 <= column < 9 for row, column in cells)
    assert grid_cells(channels[::-1]) == cells[::-1]


def test_what_cannot_be_placed_is_named():
    with pytest.raises(InputError, match="cannot place ECG, 17"):
        grid_cells(["Cz", "ECG", "17"])
    with pytest.raises(InputError, match="holds 81 electrodes"):
        grid_cells(SCALP[:82])
