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


def test_in_a_formation_the_first_reading_waits_for_sensors_not_yet_heard():
    merger = ReadingMerger(1.0)
    merger.expects_more = True
    merger.add(FieldReading(10.5, 5e4, sensor_id="a"), 0.0)
    assert merger.pop(0.0) == []
    merger.add(FieldReading(10.0, 5e4, sensor_id="b"), 0.5)
    assert [one.sensor_id for one in merger.pop(1.0)] == ["b", "a"]
