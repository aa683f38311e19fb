import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxtag import limits
from jaxtag.data import Histories, Recoveries, from_arrays
from jaxtag.data.arrays import to_arrays
from jaxtag.errors import JaxtagError
from jaxtag.files import read


def test_pickle_and_plain_arrays_keep_the_data_and_its_lines(load):
    data = load("ch,sex,mass\n\n1100,F,1.5\n0110,,\n", begin_time=3, intervals=[1, 2, 3])
    meta, arrays = to_arrays(data)
    assert all(array.dtype.kind in "iuf" for array in arrays.values())
    for copy in (pickle.loads(pickle.dumps(data)), from_arrays(json.loads(json.dumps(meta)), arrays)):
        assert copy == data
        with pytest.raises(JaxtagError, match=r"data.csv: Bad.\n  line 4: 0110\n  Mend it."):
            copy.refuse([([False, True], "Bad", "Mend it.")])


def test_limits_are_above_real_use_and_are_enforced(load, refusal, monkeypatch):
    assert limits.MAX_ROWS >= 10_000_000
    assert Histories(["10" * 500]).encounters("LDLD").live.shape == (1, 500)
    assert "limit" in refusal("1" * (2 * limits.MAX_OCCASIONS + 2) + " 1;", "a.inp")
    with pytest.raises(JaxtagError, match="limit"):
        Histories(["1" * (limits.MAX_OCCASIONS + 2)]).encounters("LLLL")
    with pytest.raises(JaxtagError, match="limit"):
        Recoveries(np.full((1, limits.MAX_OCCASIONS + 1), "not even converted"), [5])
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    assert len(load("ch\n" + "11\n" * 3)) == 3
    assert "limit of 3 rows" in refusal("ch\n" + "11\n" * 4)
    assert "limit of 3 rows" in refusal("11 1;" * 4, "a.inp")
    with pytest.raises(JaxtagError, match="limit of 3 rows"):
        read(pd.DataFrame({"ch": ["11"] * 4}))


def test_the_data_package_needs_neither_jax_nor_openpyxl():
    code = "import sys, jaxtag.files; sys.exit(bool({'jax', 'openpyxl'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("text", "name", "options"),
    [
        ("11 1 2.5 3;", "a.inp", {"covariates": ["mass"]}),
        ("11 1;", "a.inp", {"groups": {"sex": ["Male", "Female"]}}),
        ("id,entry,exit\nA,1,5", "a.csv", {"columns": {"fate": "Outcome"}}),
        ("id,date\nA,13/07/2019\nA,07/13/2020", "a.csv", {"day_first": True}),
        ("entry,exit,fate\n1,1,alive", "a.csv", {"step": "day"}),
        ("FirstFound,LastPresent,LastChecked,Fate\n1,4,4,0", "a.csv", {"events": {"1": "survived", "0": "failed"}}),
        ("id,d,y\nA,2001-12-01,2001\nA,2002-01-05,2001", "a.csv", {"columns": {"date": "d", "year": "y"}}),
        ("id,Round\nA,1\nA,2", "a.csv", {"columns": {"occasions": "Round", "visit": "Round"}}),
    ],
)
def test_no_error_advises_what_was_just_done(refusal, text, name, options):
    message = refusal(text, name, **options)
    assert not any(f"{option}=" in message for option in options), message
