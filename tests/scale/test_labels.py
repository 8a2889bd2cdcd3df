"""xarray leaves of `solve_many` are paired as xarray's own arithmetic pairs them."""

import numpy as np
import pytest
import xarray

import jaxbound as jb

AXES = {"y": ["c", "a", "b"], "x": [10, 20, 30], "time": [0.0, 0.5, 1.0]}
SIGNAL = xarray.DataArray(np.arange(27.0).reshape(3, 3, 3), AXES)
DARK = SIGNAL**2


def subtract(row):
    return row["signal"] - row["dark"]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "dark",
    [
        DARK.sortby("y"),
        DARK.sortby("x", ascending=False),
        DARK.transpose("time", "x", "y").sortby("y"),
        DARK.transpose("y", "time", "x"),
        DARK.drop_vars("y").transpose("x", "y", "time"),
    ],
    ids=["rows", "within a row", "rows elsewhere", "axes of a row", "names alone"],
)
def test_leaves_follow_the_first_as_written(dark, lazy):
    data = {"signal": SIGNAL.chunk(y=2) if lazy else SIGNAL, "dark": dark}
    np.testing.assert_array_equal(jb.solve_many(subtract, data), SIGNAL - dark)


@pytest.mark.parametrize("labels", [["a", "b", "d"], ["a", "a", "b"]])
def test_rows_that_do_not_match_are_refused(labels):
    with pytest.raises(ValueError, match=r"labels of data\['dark'\] along 'y'"):
        jb.solve_many(subtract, {"signal": SIGNAL, "dark": DARK.assign_coords(y=labels)})


@pytest.mark.parametrize(
    ("dark", "match"),
    [(DARK.rename(y="line"), "by position"), (DARK.assign_coords(x=[1, 2, 3]), "as they stand")],
)
def test_doubtful_pairs_go_by_position_with_a_warning(dark, match):
    with pytest.warns(UserWarning, match=match) as warned:
        found = jb.solve_many(subtract, {"signal": SIGNAL, "dark": dark})
    assert warned[0].filename == __file__
    np.testing.assert_array_equal(found, SIGNAL.data - DARK.data)


def test_axes_of_other_lengths_may_share_a_name():
    found = jb.solve_many(lambda row: row[0].sum() - row[1].sum(), (SIGNAL, DARK[..., :2]))
    np.testing.assert_array_equal(found, SIGNAL.data.sum((1, 2)) - DARK.data[..., :2].sum((1, 2)))
