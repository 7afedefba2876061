from datetime import date

import pytest

from sgdlm.errors import InputError
from sgdlm.inputs.events import Event, read_events

HEADER = "date,series,event,value\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "events.csv").write_text(text)
        return read_events(tmp_path / "events.csv")

    return read


def test_events_come_in_the_order_in_which_they_act(read):
    text = "Date;Series;Event;Value\n25.03.2024;A;Rename;B\n25.03.2024;A;split;1,5\n04.03.2024;C;ignore;\n"
    assert read(text) == [
        Event(date(2024, 3, 4), "C", "ignore"),
        Event(date(2024, 3, 25), "A", "split", 1.5),
        Event(date(2024, 3, 25), "A", "rename", "B"),
    ]


def test_a_file_may_begin_with_its_header_alone(read):
    assert read(HEADER) == []


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("day,series,event\n", "line 1: the header"),
        (HEADER + "soon,A,split,2\n", "line 2, column date"),
        (HEADER + "01/02/2024,A,split,2\n", "day or the month first.* Write dates as YYYY-MM-DD"),
        (HEADER + "2024-03-04,,split,2\n", "line 2, column series"),
        (HEADER + "2024-03-04,A,merger,\n", "line 2, column event: 'merger'"),
        (HEADER + "2024-03-04,A,rename,\n", "line 2, column value: a rename needs"),
        *[
            (HEADER + f"2024-03-04,A,split,{ratio}\n", "line 2, column value")
            for ratio in ("", 0, -2, 1, "2:0", "x")
        ],
        (HEADER + "2024-03-04,A,split,2\n2024-03-04,A,split,3\n", "line 3: .* given twice"),
    ],
)
def test_a_fault_is_named_by_its_place(read, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(text)
