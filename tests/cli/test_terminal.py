import io
import json
from contextlib import redirect_stdout

from dwda_torch.cli.terminal import Terminal
from dwda_torch.monitor.history import DatedEvent


def event(sensor, start, end, kind, grade="suspect"):
    return DatedEvent(sensor, start, end, kind, 1.0, f"t{start}", f"t{end}", grade, 1.0, start)


def said(steps, as_json=False):
    terminal = Terminal(False, as_json)
    terminal.following("log.csv", [*"abc"], [], None)
    with redirect_stdout(io.StringIO()) as file:
        for ended, ongoing in steps:
            terminal.events(ended, ongoing)
    return [" ".join(line.split()) for line in file.getvalue().splitlines()]


def test_a_suspect_event_that_comes_to_fail_is_announced_again():
    slow, far = event(0, 1, 5, "drift"), event(0, 1, 9, "drift", "fail")
    assert said([([], [slow]), ([], [slow]), ([], [far]), ([], [far])]) == [
        "start a: suspect drift +1, since t1",
        "update a: drift +1, since t1",
    ]


def test_a_fail_inside_a_suspect_event_starts_and_ends_on_its_own():
    slow, gross = event(0, 1, 9, "drift"), event(0, 4, 5, "spike", "fail")
    assert said([([], [slow]), ([], [gross, slow]), ([gross], [slow]), ([slow], [])]) == [
        "start a: suspect drift +1, since t1",
        "start a: spike +1, since t4",
        "end a: spike +1, t4 to t5",
        "end a: suspect drift +1, t1 to t9",
    ]


def test_a_change_of_the_field_is_said_once_however_the_rows_come():
    a, b, c = (event(i, 3 - i, 9 - i, "changed") for i in range(3))
    for steps in ([([c, b, a], [])], [([], [c]), ([c], [a, b]), ([b, a], []), ([], [])]):
        assert said(steps) == [
            "start the field changed, since t1; readings are kept",
            "end the field changed, t1 to t9",
        ]
        lines = [json.loads(line) for line in said(steps, as_json=True)]
        assert [(line["kind"], line["grade"]) for line in lines] == [("changed", "suspect")] * 6
