import numpy as np
import pytest

import jaxtrials as jt

X, Y = [1.0, 2.0, 3.0, 4.0], [2.0, 1.0, 5.0, 3.0]


@pytest.mark.parametrize(
    ("rule", "treated"),
    [
        (jt.above, [0, 0, 1, 1]),
        (jt.at_or_above, [0, 1, 1, 1]),
        (jt.below, [1, 0, 0, 0]),
        (jt.at_or_below, [1, 1, 0, 0]),
    ],
)
def test_each_rule_places_the_patient_on_the_cutoff(rule, treated):
    assert jt.Trial(X, Y, rule(2)).treated.tolist() == treated


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [1, 2, 3]}, "unequal lengths: x has 4, y has 3"),
        ({"y": [1, np.inf, 3, -np.inf]}, "y is infinite in rows 1, 3"),
        ({"x": [1, 2, np.nan, 4]}, "x has missing values in row 2"),
        ({"x": [1, 2, None, 4]}, "x has missing values in row 2"),
        ({"y": np.ma.array(Y, mask=[0, 1, 0, 0])}, "y has missing values in row 1"),
        ({"y": [1, "<5", 3, 4]}, "y has text among its numbers, such as '<5', in row 1"),
        ({"y": np.ones((4, 2))}, r"shape \(4, 2\)"),
        ({"y": np.arange(4).astype("datetime64[D]")}, "Convert them"),
        ({"treated": [0, 1, 1, 1]}, "treated contradicts the allocation rule in row 1"),
        ({"treated": [1, 1, 2, 2]}, "treated is not 0 or 1 in rows 2, 3"),
        ({"weights": [1, -1, 1, 1]}, "weights is negative in row 1"),
        ({"exposure": [1, -1, 1, 1]}, "exposure is negative in row 1"),
        ({"event": [1, 2, 1, 2]}, "event is not 0 or 1 in rows 1, 3.*subtract 1"),
        ({"cluster": ["a", None, "b", "b"]}, "cluster has missing values in row 1"),
        ({"allocation": 2}, "Give a rule"),
        ({"allocation": None}, "needs an allocation"),
        ({"x": [], "y": []}, "no patients"),
    ],
)
def test_bad_input_names_the_field_and_the_rows(changes, message):
    with pytest.raises(jt.InputError, match=message):
        jt.Trial(**{"x": X, "y": Y, "allocation": jt.above(2)} | changes)


@pytest.mark.parametrize("cutoff", [np.nan, np.inf, "2", [1, 2], None])
def test_a_cutoff_is_one_finite_number(cutoff):
    with pytest.raises(jt.InputError, match="cutoff"):
        jt.above(cutoff)


def test_a_float32_value_on_the_cutoff_stays_on_it():
    trial = jt.Trial(np.float32([0.05, 0.1, 0.2]), [1, 2, 3], jt.above(0.1))
    assert trial.treated.tolist() == [False, False, True]


def test_a_trial_keeps_its_own_copy_of_the_data():
    x = np.array(X)
    trial = jt.Trial(x, Y, jt.above(2))
    x[0] = 99
    assert trial.x[0] == 1


def test_a_new_rule_settles_anew_who_is_treated():
    trial = jt.Trial(X, Y, jt.above(2)).replace(allocation=jt.above(3))
    assert (trial.n_standard, trial.n_new) == (3, 1)


def test_a_subset_remembers_the_original_rows():
    trial = jt.Trial(X, Y, jt.above(2)).subset(np.array([False, True, False, True]))
    with pytest.raises(jt.InputError, match="row 3"):
        trial.replace(y=[1, np.inf])


def test_a_float32_value_on_the_cutoff_stays_there_in_copies():
    trial = jt.Trial(np.float32([1, 2.7, 3]), [1, 2, 3], jt.above(2.7))
    for copy in (trial.replace(y=[3, 2, 1]), trial.replace(allocation=jt.above(2.7))):
        assert copy.treated.tolist() == [False, False, True]


def test_a_nan_among_text_labels_is_missing():
    labels = ["a", np.nan, "b", "b"]
    with pytest.raises(jt.InputError, match="cluster has missing values in row 1"):
        jt.Trial(X, Y, jt.above(2), cluster=labels)
    frame = {"x": X, "site": labels}
    trial = jt.Trial.from_frame(frame, x="x", y="x", allocation=jt.above(2), cluster="site")
    assert trial.n_dropped == 1


@pytest.mark.parametrize(
    ("rule", "distance"),
    [
        (jt.above, [-1, 0, 1, 2]),
        (jt.at_or_above, [-1, 0, 1, 2]),
        (jt.below, [1, 0, -1, -2]),
        (jt.at_or_below, [1, 0, -1, -2]),
    ],
)
def test_the_distance_is_positive_on_the_treated_side(rule, distance):
    trial = jt.Trial(X, Y, rule(2))
    assert trial.distance.tolist() == distance
    assert trial.treated[trial.distance > 0].all()
    assert not trial.treated[trial.distance < 0].any()


@pytest.mark.parametrize(
    ("new", "treated", "distance"),
    [("above", [0, 1, 0, 1], [-2, -1, 0, 1]), ("below", [1, 1, 0, 0], [1, 0, -1, -2])],
)
def test_a_bands_distance_is_from_the_edge_past_which_all_are_treated(new, treated, distance):
    trial = jt.Trial(X, Y, jt.between(2, 3, new=new), treated=treated)
    assert trial.distance.tolist() == distance


@pytest.mark.parametrize(
    ("rule", "mirrored"),
    [
        (jt.above(2.5), jt.below(-2.5)),
        (jt.at_or_above(3), jt.at_or_below(-3)),
        (jt.between(2, 3, new="above"), jt.between(-3, -2, new="below")),
    ],
)
def test_mirroring_x_and_the_rule_keeps_the_distance(rule, mirrored):
    trial = jt.Trial(X, Y, rule, treated=[0, 0, 1, 1])
    reflection = jt.Trial(-np.array(X), Y, mirrored, treated=[0, 0, 1, 1])
    np.testing.assert_array_equal(reflection.distance, trial.distance)


def test_an_x_that_rounds_to_the_cutoff_is_at_no_distance():
    assert jt.Trial([0.1, 0.1 + 0.2], [1, 2], jt.above(0.3)).distance[1] == 0


def test_a_randomised_trial_has_no_distance():
    with pytest.raises(jt.InputError, match="no cutoff"):
        _ = jt.Trial(X, Y, treated=[0, 1, 0, 1]).distance
