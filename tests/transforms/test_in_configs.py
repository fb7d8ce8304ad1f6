"""The transform in a MONAI config: by its short name, and with its calibration inline."""

import json
import subprocess
import sys

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from monai.bundle import ConfigParser

from monai_consema import Calibration, ConformalDilationd, ConsemaError, calibrate
from monai_consema.files.config_escaping import escape_for_config, unescape_from_config
from tests import cohorts, oracle

PAIRS = cohorts.pairs(9)
PRED = PAIRS[0][0]
SETS = [oracle.grow(int(v) == PRED, margin) for v, margin in oracle.margins(PAIRS).items()]


def test_the_dict_is_the_files_content(tmp_path):
    calibration = calibrate(PAIRS, element="ball", spacing=cohorts.SPACING)
    calibration.save(tmp_path / "c.json")
    assert calibration.to_dict() == json.loads((tmp_path / "c.json").read_text())
    assert Calibration.from_dict(calibration.to_dict()) == calibration


@pytest.mark.parametrize("name", ["liver", "$1+1", "@step", "%step", "#ff0000", "a@#b"])
@pytest.mark.parametrize("dump", [json.dumps, yaml.safe_dump], ids=["json", "yaml"])
def test_a_name_stays_text_in_a_config(name, dump, tmp_path):
    calibration = calibrate(PAIRS, labels={name: 1, "other": 2}, groups=[name] * 9)
    step = {"_target_": "monai_consema.ConformalDilationd", "keys": "pred", "group_key": "site"}
    file = tmp_path / ("c.json" if dump is json.dumps else "c.yaml")
    file.write_text(dump({"step": step | {"calibration": calibration.to_dict()}}))
    parser = ConfigParser()
    parser.read_config(file)
    grown = parser.get_parsed_content("step")({"pred": PRED[None], "site": name})
    assert np.array_equal(grown["pred"], SETS)
    assert Calibration.from_dict(parser.get_parsed_content("step#calibration")) == calibration


@given(st.text('$@%#:\\"ué\n0', max_size=6))
def test_monais_parser_leaves_any_text_as_it_was(text):
    parsed = ConfigParser({"data": escape_for_config([text])}).get_parsed_content("data")
    assert unescape_from_config(parsed) == [text]


def test_an_edited_dict_is_refused_at_once():
    content = calibrate(PAIRS).to_dict()
    content["labels"][0]["margin"] -= 1
    with pytest.raises(ConsemaError, match="calibration: .* does not follow from its scores"):
        ConformalDilationd("pred", content)


def test_short_names_work_even_if_the_package_was_imported_before_monai():
    program = """if True:
        import warnings
        import monai_consema
        from monai.bundle import ConfigParser

        warnings.filterwarnings("error", ".*more than 1 component")
        parts = {
            "step": {"_target_": "ConformalDilationD", "keys": "pred", "margin": 1},
            "handler": {"_target_": "ConformalCalibrationHandler"},
        }
        for _ in ("before their modules are loaded", "and after"):
            parser = ConfigParser({"imports": ["$import monai_consema"], **parts})
            print(*(type(parser.get_parsed_content(key)).__name__ for key in parts))
    """
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == ["ConformalDilationd", "ConformalCalibrationHandler"] * 2
