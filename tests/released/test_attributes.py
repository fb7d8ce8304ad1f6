"""Attributes that a release set on its objects, and that no signature shows."""

from monai_consema import ConformalCalibrationHandler, ConformalCoverageMetric, calibrate


def test_the_handler_has_its_settings():
    settings = ConformalCalibrationHandler(labels=[2]).settings
    assert [label.values for label in settings.reading.labels] == [(2,)]


def test_a_metric_has_its_reading():
    reading = ConformalCoverageMetric(labels=[2]).reading
    assert [label.values for label in reading.labels] == [(2,)]


def test_a_calibration_has_its_promise():
    calibration = calibrate([([[1, 0, 0]], [[1, 1, 0]])] * 9, side="both")
    assert calibration.promise.side == "both"
