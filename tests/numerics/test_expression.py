import contextlib
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from gpep_dask import InputError
from gpep_dask.numerics.expression import Expression

VALUES = {"a": np.array([1.5, -2.0, 0.25]), "b": np.array([3.0, 0.5, -7.0])}
BINARY = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}


def combine(terms):
    def binary(left, symbol, right):
        with np.errstate(all="ignore"):
            return f"({left[0]} {symbol} {right[0]})", BINARY[symbol](left[1], right[1])

    return st.one_of(
        st.builds(binary, terms, st.sampled_from(sorted(BINARY)), terms),
        terms.map(lambda term: (f"abs({term[0]})", np.abs(term[1]))),
        terms.map(lambda term: (f"np.tanh(-{term[0]})", np.tanh(-term[1]))),
    )


LEAVES = st.sampled_from(sorted(VALUES.items())) | st.integers(0, 9).map(lambda n: (str(n), float(n)))


@given(st.recursive(LEAVES, combine, max_leaves=12))
def test_any_arithmetic_equals_numpy(term):
    np.testing.assert_array_equal(Expression(term[0]).evaluate(VALUES), term[1])


@given(st.text(alphabet="ab019 ()[]*+-/.,_`'<=e\n\0", max_size=14))
def test_any_text_is_a_number_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert np.asarray(Expression(text).evaluate(VALUES)).dtype.kind == "f"


@pytest.mark.parametrize(
    "text",
    [
        "open('x')",
        "a.real",
        "a[0]",
        "lambda: 1",
        "np.load(a)",
        "'a'",
        "exp(a, b)",
        "a ^ 2",
        "",
        "a if b else 1",
    ],
)
def test_other_python_is_refused(text):
    with pytest.raises(InputError, match="Cannot use the formula"):
        Expression(text)


def test_precedence_and_huge_powers():
    assert Expression("-2 ** 2 + 3 * 2 ** 3").evaluate({}) == 20
    assert Expression("9 ** 9 ** 9").evaluate({}) == np.inf


def test_quoted_names_labels_and_missing_values_survive():
    formula = pickle.loads(pickle.dumps(Expression("(`Min T` < 0) * `Max T`")))
    data = xr.Dataset({"Min T": ("time", [-1, 1, np.nan]), "Max T": ("time", [5.0, 6, 7])})
    assert formula.names == ("Min T", "Max T")
    xr.testing.assert_equal(formula.evaluate(data), xr.DataArray([5, 0, np.nan], dims="time"))


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match="'c', which is not one of: a, b"):
        Expression("a + c").evaluate(VALUES)
