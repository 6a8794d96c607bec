"""No library writes ND2, so files with several positions are stood in for at the reader's API."""

from types import MappingProxyType
from types import SimpleNamespace as Has

import numpy as np
import pytest
from files import counts, only

from napari_nonlocal.io import open_series

nd2 = pytest.importorskip("nd2")

PIXELS = counts(4, 2, 3, 2, 20, 24)


class StoppedAcquisition:
    """It has ended after the first position of its third time point."""

    sizes = MappingProxyType(dict(zip("TPZCYX", PIXELS.shape, strict=True)))
    dtype, is_legacy = PIXELS.dtype, False
    attributes = Has(sequenceCount=15)
    experiment = (Has(type="XYPosLoop", parameters=Has(points=[Has(name="B2"), Has(name=None)])),)
    metadata = Has(
        channels=[
            Has(channel=Has(name=name, color=color), volume=Has(axesCalibrated=(True, True, False)))
            for name, color in (("DAPI", (0, 0, 255, 1.0)), ("GFP", (0, 255, 0, 1.0)))
        ]
    )

    def __init__(self, path):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def voxel_size(self):
        return 0.5, 0.5, 1.0

    def read_frame(self, number):
        assert number < 15
        return PIXELS.reshape(-1, 2, 20, 24)[number]

    def frame_metadata(self, number):
        stage = Has(x=100.0 * (number // 3 % 2), y=5.0, z=7.0)
        return Has(
            channels=[
                Has(position=Has(stagePositionUm=stage), time=Has(relativeTimeMs=500 * number))
            ]
        )


def test_positions_are_series_with_their_own_times_and_places(tmp_path, monkeypatch):
    monkeypatch.setattr(nd2, "ND2File", StoppedAcquisition)
    (tmp_path / "a.nd2").write_bytes(b"header")
    first, second = open_series(tmp_path / "a.nd2")
    np.testing.assert_array_equal(first.data, PIXELS[:3, 0])
    np.testing.assert_array_equal(second.data, PIXELS[:2, 1])
    assert (first.name, second.name, second.axes) == ("B2", "Position 2", "TZCYX")
    assert (second.times, second.origin, second.stage) == ((1.5, 4.5), {"Y": 5, "X": 100}, {"Z": 7})
    assert second.spacing == {"T": 3, "Y": 0.5, "X": 0.5}
    assert (first.channel_names, first.channel_colors) == (("DAPI", "GFP"), ("0000FF", "00FF00"))
    assert "first 2 of 4 frames" in second.notes[0]


def test_a_real_stack_equals_the_librarys_array(data_folder):
    path = data_folder / "formats/example-zstack.nd2"
    np.testing.assert_array_equal(only(path).data, nd2.imread(path))


def test_without_frame_times_the_plan_of_the_experiment_counts(tmp_path, monkeypatch):
    points = [Has(name=None, stagePositionUm=Has(x=x, y=1.0, z=2.0)) for x in (0.0, 70.0)]

    class WithoutTimes(StoppedAcquisition):
        experiment = (
            Has(type="TimeLoop", parameters=Has(periodMs=250.0)),
            Has(type="XYPosLoop", parameters=Has(points=points)),
        )

        def frame_metadata(self, number):
            return [][number]

    monkeypatch.setattr(nd2, "ND2File", WithoutTimes)
    (tmp_path / "a.nd2").write_bytes(b"header")
    _, second = open_series(tmp_path / "a.nd2")
    assert (second.spacing["T"], second.units["T"], second.times) == (250, "millisecond", ())
    assert (second.origin, second.channel_names) == ({"Y": 1, "X": 70}, ("DAPI", "GFP"))
