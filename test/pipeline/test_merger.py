from qmag_nav.localization.inputs import FieldReading
from qmag_nav.pipeline.stages import ReadingMerger


def offer(merger, sensor, time_s, now_s):
    merger.add(FieldReading(time_s, 50_000.0, sensor_id=sensor), now_s)
    return [(one.sensor_id, one.time_s) for one in merger.pop(now_s)]


def test_one_sensor_never_waits():
    merger = ReadingMerger(0.1)
    assert [offer(merger, "a", t, t) for t in (1, 2)] == [[("a", 1)], [("a", 2)]]


def test_a_slower_publisher_is_waited_for_but_not_for_long():
    merger = ReadingMerger(0.1)
    offer(merger, "a", 1.0, 0.0)
    offer(merger, "b", 1.0, 0.0)
    assert offer(merger, "a", 2.0, 1.0) == []
    assert offer(merger, "b", 1.9, 1.05) == [("b", 1.9)]
    assert [one.time_s for one in merger.pop(1.11)] == [2.0]
    assert offer(merger, "a", 9.0, 8.0) == [("a", 9.0)]
