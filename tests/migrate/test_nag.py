import jax.numpy as jnp
import numpy as np
import pytest
from problems import QUARTIC_MINIMUM, QUARTIC_SOLUTION, QUARTIC_START, powell_quartic

from jaxbound import nag

pytestmark = pytest.mark.filterwarnings("ignore:JAX cannot trace this function")

BL, BU = [1, -2, -1e6, 1], [3, 0, 1e6, 3]
EXAMPLE = {"npt": 9, "x": QUARTIC_START, "bl": BL, "bu": BU, "rhobeg": 0.1, "rhoend": 1e-6}
EXAMPLE["maxcal"] = 500


def with_gradient(x):
    a, b, c, d = x[0] + 10 * x[1], x[2] - x[3], x[1] - 2 * x[2], x[0] - x[3]
    slopes = 2 * a + 40 * d**3, 20 * a + 4 * c**3, 10 * b - 8 * c**3, -10 * b - 40 * d**3
    return powell_quartic(x), slopes


def bowl(x, centre=(1, -2, 3, 0.2)):
    return np.sum((x - centre) ** 2), 2 * (x - centre)


@pytest.mark.parametrize(
    "funct2", [powell_quartic, with_gradient, lambda x: float(powell_quartic(x))]
)
def test_e04kyf_example(funct2):
    record = nag.e04kyf(funct2, 0, BL, BU, QUARTIC_START)
    np.testing.assert_allclose(record.x, QUARTIC_SOLUTION, atol=1e-6)
    np.testing.assert_allclose(record.g, [0.29534820443, 0, 0, 5.90696408865], atol=1e-4)
    assert record.f == pytest.approx(QUARTIC_MINIMUM, rel=1e-12)
    assert (record.ifail, record.iw.tolist()) == (0, [-2, 1, 2, -2, 2])
    np.testing.assert_allclose(record.w, [0, 0, 0, 0, 4.43], atol=0.01)


@pytest.mark.parametrize(
    ("bounds", "x", "iw"),
    [
        ((0, [0, 0, 1, 0], [2, 2, 1, 0.1]), [1, 0, 1, 0.1], [1, -2, -3, -1, 1]),
        ((1, None, None), [1, -2, 3, 0.2], [1, 2, 3, 4, 4]),
        ((2, None, None), [1, 0, 3, 0.2], [1, -2, 2, 3, 3]),
        ((3, [-1], [2]), [1, -1, 2, 0.2], [1, -2, -1, 2, 2]),
    ],
)
def test_e04kyf_bound_types(bounds, x, iw):
    record = nag.e04kyf(bowl, *bounds, np.full(4, 0.5), args=([1, -2, 3, 0.2],))
    np.testing.assert_allclose(record.x, x, atol=1e-6)
    assert record.iw.tolist() == iw
    assert record.bl.shape == record.bu.shape == (4,)


def narrow_valley(x):
    gap = x[1:] - np.sin(5 * x[:-1])
    slope = np.append(-1e5 * gap * np.cos(5 * x[:-1]), 0) + np.append(0, 2e4 * gap) + 2 * x
    return 1e4 * gap @ gap + x @ x, slope


def cliff(size):
    return lambda x: (
        size * x.sum() if np.all(x >= [0.9, 0.7, 0.6, 0.8]) else np.nan,
        np.full(4, size),
    )


@pytest.mark.parametrize(
    ("funct2", "codes"),
    [
        (lambda x: (narrow_valley(1e3 * x)[0], 1e3 * narrow_valley(1e3 * x)[1]), [2]),
        (cliff(0.1), [3]),
        (lambda x: (np.nan, x), [4]),
        (cliff(1e-4), range(5, 9)),
        (lambda x: (-x.sum(), -np.ones(4)), [9]),
        (lambda x: (bowl(x)[0], bowl(x)[1] * [1, 1, -1, 1]), [10]),
    ],
)
def test_e04kyf_exits(funct2, codes):
    assert nag.e04kyf(funct2, 1, None, None, [0.9, 0.7, 0.6, 0.8], ifail=1).ifail in codes


@pytest.mark.parametrize(
    "arguments", [(4, BL, BU, BL), (0, BU, BL, BL), (3, [1], [0], BL), (1, None, None, [])]
)
def test_ifail_on_entry_says_how_an_error_is_reported(arguments):
    with pytest.raises(nag.NagError, match="ifail 1") as caught:
        nag.e04kyf(bowl, *arguments)
    with pytest.warns(nag.NagWarning, match="ifail 1"):
        warned = nag.e04kyf(bowl, *arguments, ifail=-1)
    assert caught.value.record.ifail == warned.ifail == nag.e04kyf(bowl, *arguments, ifail=1).ifail


@pytest.mark.parametrize("objfun", [lambda x: powell_quartic(jnp.asarray(x)), powell_quartic])
def test_e04jcf_example(objfun):
    radii = []
    record = nag.e04jcf(objfun, **EXAMPLE, monfun=lambda nf, x, f, rho: radii.append(rho))
    np.testing.assert_allclose(radii, [1e-2, 1e-3, 1e-4, 1e-5, 1e-6], rtol=1e-12)
    np.testing.assert_allclose(record.x, QUARTIC_SOLUTION, atol=1e-5)
    assert record.ifail == 0
    assert record.nf <= 105


@pytest.mark.parametrize(
    "changes",
    [
        {"maxcal": 0},
        {"rhobeg": 0},
        {"rhobeg": 1.5},
        {"rhoend": 1},
        {"rhoend": 1e-17},
        {"npt": 5},
        {"npt": 16},
        {"bu": [1, -2, 1e6, 1]},
    ],
)
def test_e04jcf_checks_its_input(changes):
    record = nag.e04jcf(powell_quartic, **EXAMPLE | changes, ifail=1)
    assert (record.ifail, record.nf) == (1, 0)


def test_e04jcf_with_a_fixed_variable():
    record = nag.e04jcf(powell_quartic, **EXAMPLE | {"npt": 10, "bu": [1, 0, 1e6, 3]})
    np.testing.assert_allclose(record.x, QUARTIC_SOLUTION, atol=1e-5)


def test_e04jcf_stops_and_limits():
    values = []

    def objfun(x, stop_at):
        values.append(powell_quartic(x))
        return values[-1], -1 if len(values) == stop_at else 0

    record = nag.e04jcf(objfun, **EXAMPLE, args=15, ifail=1)
    assert (record.ifail, record.nf, record.f) == (5, 15, min(values[:-1]))
    with pytest.raises(nag.NagError, match="ifail 5") as caught:
        nag.e04jcf(powell_quartic, **EXAMPLE, monfun=lambda *_: -1)
    assert caught.value.record.f == pytest.approx(4.0939852)
    record = nag.e04jcf(powell_quartic, **EXAMPLE | {"maxcal": 5}, ifail=1)
    assert (record.ifail, record.nf) == (2, 5)


def test_monfun_gets_the_arguments_if_it_wants_them():
    seen = set()
    for monfun in (
        lambda nf, x, f, rho, iuser, ruser: seen.add(("named", iuser, ruser)),
        lambda nf, x, f, rho, *user: seen.add(("starred", *user)),
        lambda nf, x, f, rho, own="default": seen.add(("four", own)),
    ):
        nag.e04jcf(lambda x, *_: powell_quartic(x), **EXAMPLE, monfun=monfun, args=(1, 2.5))
    assert seen == {("named", 1, 2.5), ("starred", 1, 2.5), ("four", "default")}


def test_e04jcf_does_not_claim_success_where_rounding_or_nan_defeats_it():
    assert nag.e04jcf(lambda x: np.nan, **EXAMPLE, ifail=1).ifail == 3
