import numpy as np
import pytest
from buildings import EARTH_NT, rack
from hypothesis import given
from hypothesis import strategies as st

from qmag_nav.mapping.upkeep._changes import Differences, in_a_row, judge
from qmag_nav.mapping.upkeep._pieces import stretch_numbers

ALONG_M = np.arange(0, 60, 0.25)


@given(st.integers(0, 1000), st.integers(20, 100), st.integers(10, 100))
def test_a_run_of_large_residuals_is_found_to_its_ends_and_noise_is_not(seed, first, count):
    sigmas = np.random.default_rng(seed).normal(size=(len(ALONG_M), 3))
    sigmas[5] = 1000
    assert stretch_numbers(ALONG_M, sigmas, 1.0).max() == -1
    sigmas[first : first + count] += 8
    found = np.flatnonzero(stretch_numbers(ALONG_M, sigmas, 1.0) == 0)
    assert abs(found[0] - first) <= 1 and abs(len(found) - count) <= 2


def a_pass(first_m=0, last_m=0, size_nt=5000.0):
    is_in = (first_m <= ALONG_M) & (last_m > ALONG_M)
    residual_nt = np.outer(size_nt * is_in, np.ones(3))
    return Differences(
        ALONG_M + 0j, ALONG_M, ALONG_M, residual_nt, 0 * residual_nt + 300, is_in - 1
    )


def lasting_m(*passes):
    seen = in_a_row(passes)
    is_changed, _ = judge(seen, np.ones(len(seen.stretch), bool))
    return (is_changed.reshape(len(passes), -1).sum(axis=1) / 4).tolist()


def test_a_change_is_long_or_seen_twice_and_the_newer_pass_wins():
    assert lasting_m(a_pass(10, 14)) == [0]
    assert lasting_m(a_pass(10, 22)) == [12]
    assert lasting_m(a_pass(10, 14), a_pass(10, 14)) == [4, 4]
    assert lasting_m(a_pass(10, 14), a_pass(10, 14, -5000)) == [0, 0]
    assert lasting_m(a_pass(), a_pass(10, 22)) == [0, 12]
    assert lasting_m(a_pass(10, 22), a_pass()) == [0, 0]
    assert lasting_m(a_pass(10, 22), a_pass(10, 22, -5000)) == [0, 12]


@pytest.mark.parametrize("size_nt", [1e3, 1e6])
def test_the_length_of_a_dipoles_peak_is_that_of_its_closed_form_however_strong(size_nt):
    residual_nt = size_nt * (1 + ((ALONG_M - 30) / 2) ** 2)[:, None] ** -1.5
    seen = a_pass()._replace(residual_nt=residual_nt)
    assert seen.effective_m(np.arange(len(ALONG_M))) == pytest.approx(4 * 3**0.5, abs=0.25)


@pytest.mark.parametrize("seed", range(5))
def test_one_source_far_from_the_path_is_no_change_though_its_field_is_long(seed):
    def passing(first_m, last_m):
        residual_nt = rack(first_m, last_m, seed)(ALONG_M + 0j) - EARTH_NT
        return a_pass(20, 40)._replace(residual_nt=residual_nt)

    assert passing(30 + 3j, 30 + 3j).effective_m(np.arange(80, 160)) > 8
    assert lasting_m(passing(30 + 3j, 30 + 3j)) == [0]
    assert lasting_m(passing(23 + 1j, 37 + 1j)) == [20]
