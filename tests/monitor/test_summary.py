import numpy as np

from dwda_torch.monitor.history import DatedEvent
from dwda_torch.monitor.summary import Summary
from dwda_torch.sensors.events import Event
from tests.helpers import through_a_file

NAMES = [*"abcd"]
GRADES = np.array([[1, 3, 4, 1]] * 7 + [[1, 3, 1, 1]] * 3)


def event(sensor, start, end, kind, size=1.0, grade="suspect"):
    return DatedEvent.of(Event(sensor, start, end, kind, size, grade), f"t{start}", f"t{end}")


def text(ended, ongoing=()):
    summary, loaded = Summary(NAMES), Summary(NAMES)
    summary.add(GRADES, ended)
    loaded.load_state_dict(through_a_file(summary.state_dict()))
    assert loaded.text(ongoing) == summary.text(ongoing) == summary.text(ongoing)
    return [" ".join(line.split()) for line in loaded.text(ongoing).splitlines()]


def test_a_small_fail_comes_before_a_large_suspect():
    ended = [event(3, 0, 9, "differs", 50), event(2, 0, 6, "shift", 0.1, "fail")]
    assert text(ended, [event(1, 0, 9, "shift", 9)]) == [
        "1 of 4 sensors were distrusted, worst first:",
        "sensor distrusted kind size time",
        "c 7 of 10 shift +0.1 t0 to t6",
        "1 of 4 sensors were suspect, and their readings were kept; --strict would replace them:",
        "sensor suspect kind size time",
        "b 10 of 10 shift +9 t0 to t9",
        "Trusted, though each differs steadily from the others:",
        "sensor size time",
        "d +50 t0 to t9",
    ]


def test_changes_of_the_field_take_one_line_and_accuse_nobody():
    ended = [event(0, 1, 3, "changed"), event(1, 8, 12, "changed"), event(2, 2, 9, "changed")]
    first, change = text(ended, [event(0, 100, 110, "changed")])
    assert first == "No sensor was distrusted."
    assert change.startswith("The field changed, t100 to t110 (the worst of 2, t1 to t110): 3 of 4")
