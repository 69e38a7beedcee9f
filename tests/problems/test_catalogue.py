"""Looking up a problem by name."""

import pickle

import pytest
from ocfish.problems import get, names

import ocfish as oc
from ocfish.model import freeze


@pytest.mark.parametrize("name", names())
def test_each_problem_is_complete_described_and_portable(name):
    assert freeze(pickle.loads(pickle.dumps(get(name)))).name == name
    assert names()[name].endswith(".")


def test_values_apply_to_one_copy_only():
    assert freeze(get("tac", x0=5e5, horizon=2)).x0.tolist() == [5e5]
    assert freeze(get("tac")).x0.tolist() == [750_000]


def test_misspellings_get_the_nearest_name():
    with pytest.raises(oc.ModelError, match="Did you mean 'food-chain'"):
        get("food_chain")
    with pytest.raises(oc.ModelError, match="Did you mean 'E_max'"):
        get("tac", Emax=1)
