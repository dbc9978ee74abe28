import io
import json

from dwda_torch.cli.announcer import Announcer
from dwda_torch.monitor.history import Report
from dwda_torch.sensors.events import Event


def report(sensor, start, end, kind, grade="suspect"):
    event = Event(sensor, start, end, kind, 1.0, grade)
    event.flagged_from = start
    return Report(event, f"t{start}", f"t{end}")


def said(steps, as_json=False):
    announcer = Announcer("abc", [], file := io.StringIO(), as_json)
    for ended, ongoing in steps:
        announcer.announce(ended, ongoing)
    return [" ".join(line.split()) for line in file.getvalue().splitlines()]


def test_a_fail_inside_a_suspect_event_starts_and_ends_on_its_own():
    slow, gross = report(0, 1, 9, "drift"), report(0, 4, 5, "spike", "fail")
    assert said([([], [slow]), ([], [gross, slow]), ([gross], [slow]), ([slow], [])]) == [
        "start a: suspect drift +1, since t1",
        "start a: spike +1, since t4",
        "end a: spike +1, t4 to t5",
        "end a: suspect drift +1, t1 to t9",
    ]


def test_a_change_of_the_field_is_said_once_however_the_rows_come():
    a, b, c = (report(i, 3 - i, 9 - i, "changed") for i in range(3))
    for steps in ([([c, b, a], [])], [([], [c]), ([c], [a, b]), ([b, a], []), ([], [])]):
        assert said(steps) == [
            "start the field changed, since t1; readings are kept",
            "end the field changed, t1 to t9",
        ]
        lines = [json.loads(line) for line in said(steps, as_json=True)]
        assert [(line["kind"], line["grade"]) for line in lines] == [("changed", "suspect")] * 6
