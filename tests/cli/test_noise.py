import json

import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from noise_scenes import counts

from napari_nonlocal import estimate_noise
from napari_nonlocal.cli import main
from napari_nonlocal.noise import model_from_dict

IMAGE = np.stack([counts(), np.minimum(counts(seed=1), 420)]).astype(np.uint16)


@pytest.fixture
def run(tmp_path):
    path = tmp_path / "two channels.ome.tif"
    tifffile.imwrite(path, IMAGE, metadata={"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}})
    return lambda *options: CliRunner().invoke(main, ["noise", str(path), *options])


def test_it_prints_each_channels_findings(run):
    first, second = run().output.split("GFP: ")
    assert f"DAPI: {estimate_noise(IMAGE[0]).describe()}" in first
    assert "cannot tell the offset from the read noise" in " ".join(first.split())
    assert ("saturated" in first, "saturated" in second) == (False, True)


def test_json_holds_the_models(run):
    (series,) = json.loads(run("--json", "--model", "rician").stdout)["series"]
    models = tuple(model_from_dict(channel["model"]) for channel in series["channels"])
    assert models == estimate_noise(IMAGE, "rician", axes="CYX")
    assert series["channels"][1]["clipped_high"] == pytest.approx(np.mean(IMAGE[1] == 420))


def test_bad_input_gets_one_line(run, tmp_path):
    missing = CliRunner().invoke(main, ["noise", str(tmp_path / "absent.tif")])
    for result, words in ((missing, "absent.tif"), (run("--axes", "TZCYX"), "--axes")):
        assert result.exit_code == 1
        assert words in result.output
        assert "Traceback" not in result.output
