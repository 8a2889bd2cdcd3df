"""A batch of results is indexed as a NumPy array of results would be."""

import dataclasses

import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jaxbound as jb
from jaxbound._core.batch_labels import BatchLabels

SHAPE = 3, 4, 5
NUMBERS = np.arange(60).reshape(SHAPE)
COORDS = {"z": [0.5, 1.0, 1.5], "y": list("abcd"), "serial": (("z", "y", "x"), NUMBERS)}
LABELLED = xr.DataArray(NUMBERS, COORDS, ("z", "y", "x"))

FOLLOWED = [
    np.s_[1],
    np.s_[-1, 2, -5],
    np.s_[np.int32(1), jnp.array(2)],
    np.s_[1:, ::-2],
    np.s_[..., 0],
    np.s_[0, ..., 1:3],
    np.s_[()],
    np.s_[2:2],
    np.s_[[]],
    np.s_[[2, 0, -1]],
    np.s_[:, [True, False, True, True]],
    np.s_[0, :, [1, 2]],
    np.s_[:, 0, [1, 2]],
    np.s_[:, [0, 3], [1, 2]],
    np.s_[:, [0, 3], ..., [1]],
    np.s_[NUMBERS % 7 == 0],
    np.s_[..., NUMBERS[0] % 3 == 0],
]
DROPPED = [np.s_[None], np.s_[..., None], np.s_[True], np.s_[:, np.array([[0, 1], [3, 3]])]]


def numbered(convert=np.asarray):
    """A fit in which every entry of every array is the number of its problem."""

    def filled(*own):
        return convert(NUMBERS.reshape(SHAPE + (1,) * len(own)) + np.zeros(SHAPE + own, int))

    required = [one for one in dataclasses.fields(jb.Fit) if one.default is dataclasses.MISSING]
    fields = dict.fromkeys((one.name for one in required), filled())
    fields |= {"x": {"a": filled(), "b": filled(2)}, "cov": filled(3, 3), "method": "lm"}
    fields |= {"active_constraints": filled(0), "history": None, "details": {}}
    return jb.Fit(**fields, _labels=BatchLabels(LABELLED.dims, SHAPE, LABELLED.coords))


def assert_picks(fit, expected):
    assert fit.cov.shape == (*np.shape(expected), 3, 3)
    assert fit.active_constraints.shape == (*np.shape(expected), 0)
    for leaf in (fit.status, fit.x["b"][..., 1], fit.cov[..., 2, 0]):
        assert_array_equal(leaf, expected, strict=True)


@pytest.mark.parametrize("index", FOLLOWED + DROPPED, ids=str)
@pytest.mark.parametrize("convert", [np.asarray, lambda array: dask.array.from_array(array, 3)])
def test_only_the_batch_axes_are_indexed(convert, index):
    fit = numbered(convert)
    picked = fit[index]
    assert_picks(picked, NUMBERS[index])
    assert isinstance(picked.cov, type(fit.cov)) or not picked.cov.size


def test_jax_arrays_follow_the_same_rules():
    fit = numbered(jnp.asarray)
    for index in FOLLOWED + DROPPED:
        shape = jax.eval_shape(lambda fit, index=index: fit[index].cov, fit).shape
        assert shape == (*NUMBERS[index].shape, 3, 3)
    assert_picks(fit[0, :, [1, -1]], NUMBERS[0, :, [1, -1]])


def test_an_index_may_be_traced():
    fit = numbered()
    picked = jax.jit(lambda place: fit[place, ..., 1])(-1)
    assert_picks(picked, NUMBERS[-1, :, 1])
    assert picked._labels is None


@pytest.mark.parametrize("index", [3, (0, -5), (0, 0, 0, 0), [0, 3], [True, False], 0.5], ids=str)
def test_an_index_outside_the_batch_raises(index):
    with pytest.raises(IndexError, match=r"batch of shape \(3, 4, 5\)"):
        numbered(jnp.asarray)[index]


def test_iteration_ends_and_every_result_is_true():
    fit = numbered()
    assert [int(one.status) for one in fit[0, 1]] == [5, 6, 7, 8, 9]
    assert fit[:0]
    assert fit[0, 0, 0]
    with pytest.raises(TypeError, match="single result"):
        _, _ = fit[0, 0, 0]
    with pytest.raises(TypeError, match="attributes"):
        fit["a"]


def test_a_plain_result_is_indexed_too():
    fit = numbered()
    result = jb.Result(*(getattr(fit, one.name) for one in dataclasses.fields(jb.Result)))
    assert type(result[1, 2]) is jb.Result
    assert_array_equal(result[1, 2].x["a"], NUMBERS[1, 2])


@pytest.mark.parametrize("index", FOLLOWED, ids=str)
def test_labels_stay_with_their_problems(index):
    picked = numbered()[index]
    values = picked.to_xarray()["a"]
    assert_array_equal(values, values["serial"].transpose(*values.dims))
    assert (values["z"] == 0.5 + values // 20 / 2).all()
    table = picked.to_dataframe()
    assert_array_equal(table["a"], table["serial"])


def test_the_points_of_a_boolean_map_say_where_they_were():
    points = numbered()[NUMBERS % 23 == 0].to_xarray()
    assert points["a"].dims == ("point",)
    assert list(zip(points["y"].values, points["x"].values, strict=True)) == [
        ("a", 0),
        ("a", 3),
        ("b", 1),
    ]


@pytest.mark.parametrize("index", DROPPED, ids=str)
def test_labels_that_cannot_follow_are_dropped(index):
    assert not numbered()[index].to_xarray().coords


def test_fits_with_other_labels_can_be_joined_and_then_have_none():
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), numbered()[1:], numbered()[:1])
    assert joined.status.shape == SHAPE
    assert not joined.to_xarray().coords
