"""Some animals, or one kind of encounter."""

import pytest

import jaxtag as jt

JOINT = ["10101100", "10021000", "00100001", "00000010"]


def joint(freq=(2, 1, 3, 1)):
    covariates = {"sex": ["F", "M", "F", "M"], "mass": [1, 2, 3, None]}
    return jt.Histories(JOINT, freq, covariates, begin_time=2000, intervals=[1, 2, 1, 1], layout="LDLD")


def test_a_subset_is_the_data_of_those_rows():
    data = joint()
    assert data.fingerprint
    kept = data.subset("sex == 'F' and mass > 2")
    expected = jt.Histories(
        JOINT[2:3], [3], {"sex": ["F"], "mass": [3]}, begin_time=2000, intervals=[1, 2, 1, 1], layout="LDLD"
    )
    assert kept == expected and kept.fingerprint == expected.fingerprint
    assert len(data.subset(data.covariates["mass"].notna())) == 3


@pytest.mark.parametrize("keep", ["sex == 'f'", "weight > 2", "mass", [True], [0, 1, 2, 3], "sex =="])
def test_a_bad_condition_is_refused(keep):
    with pytest.raises(jt.JaxtagError):
        joint().subset(keep)


def test_one_kind_of_encounter():
    live, dead = joint().recaptures_only(), joint().recoveries_only()
    assert list(live.ch) == ["1110", "1010", "0100", "0001"] and list(live.intervals) == [1, 2, 1]
    assert list(dead.ch) == ["10000100", "10000000", "00100001", "00000010"] and len(dead.intervals) == 4
    with pytest.raises(jt.JaxtagError, match="removed"):
        joint((2, -1, 3, 1)).recoveries_only()
