"""Compare the command's JSON for the water cation with the paper's SVWN column."""

import json
import sys
from pathlib import Path

from numpy.testing import assert_allclose

table = json.loads((Path(__file__).parents[1] / "tests" / "data" / "paper_table.json").read_text())
column = {"molecule": "water", "charge": 1, "reference": "U", "xc": "svwn"}
(expected,) = (case for case in table["cases"] if column.items() <= case.items())
found = json.loads(Path(sys.argv[1]).read_text())

assert_allclose(found["s2_ref"], expected["s2_ref"], atol=1e-4)
for name in ("e", "delta_s2"):
    values = [state[name] for state in found["states"] if not state["is_zero_mode"]]
    assert_allclose(values, expected[name], atol=1e-4)
