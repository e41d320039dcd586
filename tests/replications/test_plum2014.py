import pandas as pd
import pytest

from models.plum2014 import published, replicate, specification
from tests.checks import Z_LIMIT, assert_within


@pytest.fixture(scope="module")
def data():
    return specification.simulated_data()


@pytest.mark.study
def test_table_1_recovers_the_truth_with_every_set_of_primes(data):
    table = replicate.table_1(data[1])
    assert_within(table["default"], published.TRUTH, table["std_error"], Z_LIMIT)
    for column in table.columns[:10]:
        # The paper's own columns differ by up to a third of a standard error.
        assert_within(
            table[column], table["default"][list(published.TRUTH)], table["std_error"], 0.5
        )


@pytest.mark.study
def test_table_2_shows_halton_draws_beating_random_ones(data):
    errors = replicate.table_2(data[0]).loc["error in log L"]
    assert errors["default"] < errors["halton 100"] < errors["random 100"] < errors["random 20"]


def test_the_union_sample_is_the_papers(reference_data):
    sample = specification.union_sample(reference_data("union.csv")).reset_index(drop=True)
    expected = reference_data("union_six_waves.csv").drop(columns="wave")
    pd.testing.assert_frame_equal(sample, expected)


@pytest.mark.study
def test_table_3_with_the_papers_own_draws(reference_data):
    table = replicate.table_3(reference_data("union.csv"))
    assert_within(table["halton 100"], published.TABLE_3["estimate"], table["std_error"], 0.25)
