"""The layouts of loggers and services, with invented values."""

import itertools
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dwda_torch.files import read_readings
from dwda_torch.files.guess import LeftOut

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::dwda_torch.files.guess.LeftOut"
)

NAN = np.nan
CLOCK = np.array(["2024-03-20T09:00", "2024-03-20T10:00"], "datetime64[us]")
VALUES = [[20.1, 20.4], [20.2, NAN]]

TOA5 = (
    '"TOA5","Plot","CR1000","7","CR1000.Std.32","CPU:a.CR1","4062","Hourly"\n'
    '"TIMESTAMP","RECORD","a","b"\n"TS","RN","Deg C","degC"\n"","","Avg","Avg"\n'
)
ANNOTATIONS = (
    "#group,false,false,true,false,false,true,true\n"
    "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
    ",result,table,_start,_time,_value,_field,shelf\n"
)
# Each holds VALUES at CLOCK, for the sensors a and b.
EXPORTS = {
    "station line": TOA5
    + '"2024-03-20 09:00:00",7,20.1,20.4\n"2024-03-20 10:00:00",8,20.2,"NAN"\n',
    "joined downloads": f'{TOA5}"2024-03-20 09:00:00",7,20.1,20.4\n'
    f'{TOA5}"2024-03-20 10:00:00",0,20.2,"NAN"\n',
    "title, counter and events": '"Plot Title: pond"\n'
    '"#","Date Time, GMT-07:00","a (°F)","b (°F)","Coupler Detached","End Of File"\n'
    "1,03/20/24 09:00:00 AM,20.1,20.4,Logged,\n2,03/20/24 10:00:00 AM,20.2,\n",
    "saved again by a spreadsheet": 'Plot Title: pond\n#,"Date Time, GMT-07:00","a, °C","b, °C"\n'
    "1,3/20/2024 9:00,20.1,20.4\n2,3/20/2024 10:00,20.2,\n",
    "counter and unused fields": "created_at,entry_id,a,b,field3,latitude,status\n"
    "2024-03-20 10:00:00 CET,18,20.1,20.4,,,\n2024-03-20 12:00:00 CEST,25,20.2,,,,\n",
    "units row": "when,a,b\n,°C,°C\n2024-03-20 09:00,20.1,20.4\n2024-03-20 10:00,20.2,\n",
    "units in cells": '"Time","a","b"\n2024-03-20 09:00,20.1 °C,20.4°C\n'
    "2024-03-20 10:00,20.2 °C,\n",
    "header in comments, newest first": "#YY  MM DD hh mm    a     b\n#yr  mo dy hr mn degC  degC\n"
    "2024 03 20 10 00 20.2    MM\n2024 03 20 09 00 20.1  20.4\n",
    "prose, then a comment": "HH = time (in hours, 0.5 late)\nT = in 0.1 degrees\n\n"
    "# STN,YYYYMMDD,  HH,  a,  b\n\n 260,20240320,  9,20.1,20.4\n 260,20240320, 10,20.2,\n",
    "a table above the table": "latitude,longitude,elevation\n52.5,13.4,38.0\n\n"
    "time,a,b\n2024-03-20T09:00,20.1,20.4\n2024-03-20T10:00,20.2,\n",
    "widths, zones and flags": "# Survey\nagency_cd\tsite_no\tdatetime\ttz_cd\ta\ta_cd\tb\n"
    "5s\t15s\t20d\t6s\t14n\t10s\t14n\nGS\t0164\t2024-03-20 05:00\tEDT\t20.1\tA\t20.4\n"
    "GS\t0164\t2024-03-20 05:00\tEST\t20.2\tP\t\n",
    "constant metadata": "time,station,elevation,High Alarm,firmware,a,b\n"
    "2024-03-20 09:00,7,112.8,80,1.2,20.1,20.4\n2024-03-20 10:00,7,112.8,80,1.2,20.2,\n",
    "other words": "Nr.;Datum;Uhrzeit;a;b\n1;20.03.2024;09:00;20,1;20,4\n"
    "2;20.03.2024;10:00;20,2;\n",
    "split time": "n,year,month,day,hour,a,b\n1,2024,3,20,9,20.1,20.4\n2,2024,3,20,10,20.2,\n",
    "day of the year": "year,doy,hhmm,a,b\n2024,80,900,20.1,20.4\n2024,80,1000,20.2,\n",
    "bare hour": "date,hour,a,b\n2024-03-20,9,20.1,20.4\n2024-03-20,10,20.2,\n",
    "packed hour": "ID;MESS_DATUM;QN_9;a;b;eor\n11;2024032009;3;20.1;20.4;eor\n"
    "11;2024032010;3;20.2;;eor\n",
    "the time twice": "timestamp,unix,month,a,b\n2024-03-20 09:00,1710925200,3,20.1,20.4\n"
    "2024-03-20 10:00,1710928800,3,20.2,\n",
    "states": "entity_id,state,last_changed\nb,20.4,2024-03-20T09:00:00.000Z\n"
    "b,unavailable,2024-03-20T10:00:00.000Z\na,20.1,2024-03-20T09:00:00.000Z\n"
    "a,20.2,2024-03-20T10:00:00.000Z\n",
    "annotated tables": f"{ANNOTATIONS},,0,2024-03-01T00:00:00Z,2024-03-20T09:00:00Z,20.1,t,a\n"
    f",,0,2024-03-01T00:00:00Z,2024-03-20T10:00:00Z,20.2,t,a\n\n"
    f"{ANNOTATIONS},,1,2024-03-01T00:00:00Z,2024-03-20T09:00:00Z,20.4,t,b\n",
    "stations with places": "STATION,LATITUDE,DATE,TAVG,TAVG_ATTRIBUTES\n"
    'a,47.4,2024-03-20T09:00,20.1,",,W"\na,47.4,2024-03-20T10:00,20.2,",,W"\n'
    'b,47.2,2024-03-20T09:00,20.4,",,7"\n',
    "messages": '{"id": "f1", "sensor": "a", "ts": 1710925200, "v": 20.1}\n'
    '{"id": "c7", "sensor": "b", "ts": 1710925200, "v": 20.4}\n'
    '{"v": 20.2, "id": "9e", "sensor": "a", "ts": 1710928800}\n',
    "nested messages": '{"Time":"2024-03-20T09:00:00","a":{"Id":"0812","Temperature":20.1},'
    '"b":{"Id":"08BD","Temperature":20.4},"TempUnit":"C"}\n'
    '{"Time":"2024-03-20T10:00:00","a":{"Id":"0812","Temperature":20.2},"TempUnit":"C"}\n',
    "one document": '{"channel": {"id": 9},\n "feeds": [{"created_at": "2024-03-20T09:00:00Z", '
    '"a": "20.1", "b": 20.4},\n{"created_at": "2024-03-20T10:00:00Z", "a": "20.2", "b": null}]}',
    "a line break in quotes": 'time,"a\n#1\n\nx",b\n2024-03-20 09:00,20.1,20.4\n'
    "2024-03-20 10:00,20.2,\n",
}


@pytest.mark.parametrize("content", EXPORTS.values(), ids=EXPORTS)
def test_an_export_reads_without_flags(save, content):
    readings = read_readings(save(content))
    assert [name[0] for name in readings.sensors] == ["a", "b"]
    assert_array_equal(readings.clock, CLOCK)
    assert_array_equal(readings.values, VALUES)


def test_the_notice_says_what_was_read(save):
    with pytest.warns(LeftOut, match="'RECORD' is left out"):
        readings = read_readings(save(EXPORTS["station line"]))
    assert readings.notice == (
        "Read the time from 'TIMESTAMP', and 2 sensors: 'a', 'b'. Left out: 'RECORD' (counter)."
    )


@pytest.mark.parametrize("heading", ["c", "T3", "room", "table", "day", "NO", "depth", "probe"])
@pytest.mark.parametrize(
    "cells",
    [[20, 22, 24, 26], [20.5, 21.0, 21.5, 22.0], [21, 20, 20, 22], [21] * 4, [0.5] * 4, [""] * 4],
)
def test_a_real_sensor_stays(save, heading, cells):
    rows = [f"2024-03-20 0{i}:00,{20.1 + i},{cell},{20.3 + i}\n" for i, cell in enumerate(cells)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sensors = read_readings(save(f"time,a,{heading},b\n" + "".join(rows))).sensors
    setting = heading in ("table", "depth") and cells == [0.5] * 4
    assert sensors == (["a", "b"] if setting else ["a", heading, "b"])


@pytest.mark.parametrize("heading", ["line", "sample", "site", "long", "result", "period"])
@pytest.mark.parametrize("step", [0, 1])
def test_a_column_that_reads_like_the_sensors_is_one(save, heading, step):
    rows = [f"{t},{20 + step * t},{20.3 + step * t}\n" for t in range(30)]
    assert read_readings(save(f"t,{heading},a\n" + "".join(rows))).sensors == [heading, "a"]


@pytest.mark.parametrize(
    ("header", "cells", "stays"),
    [
        ("count,b", [4], True),
        ("count,b", [3, 4, 5, 9, 10, 6, 7, 2], True),
        ("count,count2", range(30), True),
        ("count,b", range(30), False),
        ("site (°C),b (°C)", [85] * 3, True),
        ("site,site_2", [""] * 3, True),
        ("site,b", [85] * 3, False),
    ],
)
def test_a_sensor_may_be_headed_count_or_site(save, header, cells, stays):
    path = save(f"time,{header}\n" + "".join(f"{t},{c},50.{t}\n" for t, c in enumerate(cells)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert read_readings(path).sensors == header.split(",")[not stays :]


def test_a_dead_sensor_stays_without_its_unit(save):
    assert read_readings(save("time,a,b\n,°C,\n1,20.1,\n")).sensors == ["a", "b"]


def test_a_dead_sensor_stays_beside_a_column_of_units(save):
    assert read_readings(save("time,a,b,unit\n1,20.1,,C\n")).sensors == ["a", "b"]


def test_picking_across_files(save):
    paths = [save(f"time,node,value\n1,{name},20\n", f"{name}.csv") for name in "abc"]
    assert read_readings(paths, columns="a,c").sensors == ["a", "c"]
    with pytest.warns(UserWarning, match="found no 'x'"):
        assert read_readings(paths, where={"node": ["b", "x"]}).values.shape == (1, 1)


def test_a_sensor_that_rises_by_one_stays(save):
    together = "a,b,time\n" + "".join(f"{20 + i},{20.2 + i},{i}\n" for i in range(40))
    assert read_readings(save(together)).sensors == ["a", "b"]
    alone = "time,a,b,c\n" + "".join(f"{i},{500 + i},20.1,20.2\n" for i in range(40))
    with pytest.warns(UserWarning, match="'a' counts the rows.*--columns"):
        assert read_readings(save(alone)).sensors == ["a", "b", "c"]


@pytest.mark.parametrize("mark", ["ERR", "offline", "#VALUE!", "****"])
def test_a_sensor_that_only_fails_is_no_text_column(save, mark):
    path = save(f"time,hall,door\n1,20.1,{mark}\n2,20.2,{mark}\n")
    with pytest.raises(ValueError, match=re.escape(f"--missing {shlex.quote(mark)}")):
        read_readings(path)
    assert read_readings(path, missing=mark).sensors == ["hall", "door"]


def follow(message):
    """The first flags that a message offers, as keywords."""
    words = shlex.split(re.split(r"(?:pass|as with) (?=--)", message)[1].split(", or")[0])
    pairs = zip(words[::2], words[1::2], strict=False)
    return {f[2:]: value for f, value in itertools.takewhile(lambda p: p[0][:2] == "--", pairs)}


ROOMS = "time,room,temp\n1,a,20.1\n2,b,20.4\n3,a,20.2\n"
FIELDS = "time,room,_field,_value\n1,a,temp,20.1\n1,b,temp,20.4\n1,a,hum,55\n1,b,hum,57\n"
DEPTHS = "time,room,z,v\n1,a,0.5,9\n1,a,1.5,8\n2,a,0.5,9\n2,a,1.5,7\n"
BY_ROOM = {"time": 1, "sensor": "room", "value": 4, "every": 10}


@pytest.mark.parametrize(
    ("content", "options", "kind", "sensors"),
    [
        ("t,a,b,c\n,°C,°C,%\n1,20,21,55\n", {}, ValueError, "ab"),
        ("t,a,b,c\n1,20 °C,21 °C,68 °F\n", {}, ValueError, "ab"),
        ('t,"a, °C","b, °C","c, %"\n1,20,21,55\n', {}, UserWarning, ["a, °C", "b, °C"]),
        ("t,BattV_Min,a,b\n1,12.6,12.1,12.4\n", {}, UserWarning, "ab"),
        ("t,Temp1,RH1,Temp2\n1,20,21,22\n", {}, UserWarning, ["Temp1", "Temp2"]),
        ("t,field1,field2\n1,20.1,55.0\n2,20.2,55.3\n", {}, UserWarning, ["field1"]),
        ("t,name,value\n1,a_temp,20\n1,a_humidity,50\n", {}, UserWarning, ["a_temp"]),
        ("t,node,value,unit\n1,a,20,°C\n1,b,68,°F\n", {}, UserWarning, "a"),
        (ROOMS, {"value": "temp"}, ValueError, "ab"),
        (ROOMS.replace("room", "what"), {"value": "temp"}, UserWarning, "ab"),
        (ROOMS.replace(",a,", ",7,").replace(",b,", ",8,"), {}, UserWarning, "78"),
        ("time,box,temp\n1,7,20.1\n1,8,20.4\n2,7,20.2\n", {}, ValueError, "78"),
        ("id,time,sensor_id,value\n1,1,7,20.1\n2,2,8,20.4\n3,3,7,20\n", {}, ValueError, "78"),
        ("time,device,temp,hum\n1,a,20.1,50\n1,b,20.4,51\n", {}, ValueError, "ab"),
        ("#when,box,v\n1,7,20.1\n1,8,20.4\n2,7,20.2\n", {}, ValueError, "78"),
        ("time,device,temp,temp\n1,a,20.1,50\n1,b,20.4,51\n", {}, ValueError, "ab"),
        (FIELDS, BY_ROOM, ValueError, "ab"),
        (FIELDS, {}, ValueError, "ab"),
        (DEPTHS, BY_ROOM, UserWarning, ["a 0.5", "a 1.5"]),
    ],
)
def test_a_message_gives_flags_that_work(save, content, options, kind, sensors):
    path = save(content)
    with pytest.raises(kind) as caught:
        read_readings(path, **options)
    assert read_readings(path, **options | follow(str(caught.value))).sensors == list(sensors)


def test_a_doubt_does_not_stop_what_may_be_meant(save):
    moved = save("time,room,temp\n1,hall,20\n2,hall,21\n3,desk,22\n")
    with pytest.warns(UserWarning, match="--sensor room"):
        assert_array_equal(read_readings(moved, value="temp").values[:, 0], [20, 21, 22])
    twins = save("time,room,twin,v\n1,a,x,20\n1,a,y,22\n2,a,x,20\n")
    with pytest.warns(UserWarning, match="'twin' tells the rows apart.*averaged"):
        assert read_readings(twins, **BY_ROOM).values.shape == (1, 1)


def test_sensors_of_one_kind_may_differ_in_level(save):
    values = np.linspace(-2, 2, 12) + np.random.default_rng(0).normal(0, 0.1, (100, 12))
    assert read_readings(pd.DataFrame(values).add_prefix("s")).values.shape == (100, 12)
    read_readings(save("t,hall,desk,door\n1,20.1,20.4,85\n2,20.2,20.3,85\n3,20.1,20.4,85\n"))


def test_a_code_for_a_gap_is_pointed_out(save):
    path = save("t,a\n" + "".join(f"{t},{20 + t / 10}\n" for t in range(9)) + "9,-999.0\n")
    with pytest.warns(UserWarning, match="--missing -999 "):
        read_readings(path)


@pytest.mark.parametrize(
    ("columns", "sensors"),
    [
        ("T2,T1", ["T2", "T1"]),
        (["t1", 6], ["T1", "x, y"]),
        ("3-4", ["T1", "T2"]),
        ("T*", ["T1", "T2", "T[1]"]),
        ("T[1]", ["T[1]"]),
        ("x, y", ["x, y"]),
        ("*", ["T1", "T2", "T[1]", "x, y"]),
        ("RECORD", ["RECORD"]),
    ],
)
def test_columns(save, columns, sensors):
    path = save('Time,RECORD,T1,T2,T[1],"x, y"\n1,1,2,3,4,5\n')
    assert read_readings(path, columns=columns).sensors == sensors


def test_columns_and_where_pick_before_any_cell_is_judged(save):
    path = save("entity_id,state,time\na_temp,20,1\ndoor,on,1\nb_temp,21,1\nc_temp,22,1\n")
    assert read_readings(path, columns="[ab]_temp").sensors == ["a_temp", "b_temp"]
    picked = read_readings(path, where=["entity_id=a*", "entity_id=c_temp", "time=1.0"])
    assert picked.values.tolist() == [[20, 22]]
    assert read_readings(path, where={"entity_id": "b_temp"}).values.tolist() == [[21]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,a,b\n1,2,3\n", {"columns": "a,c"}, "'c' names no column.*'a', 'b'"),
        ("t,a,b\n1,2,3\n", {"columns": "9"}, "from 1 to 3"),
        ("t,a,b\n1,2,3\n", {"columns": "t"}, "holds the time"),
        (FIELDS, {"where": "_field=wind"}, "'temp', 'hum'"),
        (FIELDS, {"where": "_field"}, "COLUMN=VALUE"),
        ("t,a\n1,20.25\n", {"decimal": ","}, "correct it, or check --decimal$"),
        ("t,a\n1,900 W\n2,1.2 kW\n", {}, "line 3, column 2: the unit is 'kW'"),
        ("t,a\n1,950\n2,1.2 K\n", {}, "line 3, column 2: the unit"),
        ('{"t": 1, "a": 2}\n{"t": 2, "a"\n{"t": 3}\n', {}, "line 2: not valid JSON"),
        ("year,month,day,a\n2023,2,28,1\n2023,2,29,1\n", {}, "line 3, column 3: '29' is no day"),
    ],
)
def test_bad_flags_and_cells(save, content, options, message):
    with pytest.raises(ValueError, match=message):
        read_readings(save(content), **options)


def test_a_mast_as_published(real_data):
    path = real_data / "deployments" / "mast_as_published.csv"
    speeds = [f"Spd{height}m{side}" for height in (80, 60, 40) for side in "NS"]
    readings = read_readings(path, columns="Spd*m[NS]")
    assert readings.sensors == speeds
    assert_array_equal(readings.values, pd.read_csv(path)[speeds].to_numpy())
    with pytest.warns(UserWarning, match="another quantity.*--columns"):
        read_readings(path)
