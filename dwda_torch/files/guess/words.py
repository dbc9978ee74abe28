"""What headings and cells say: every word that the guesses go by."""

import math
import re
import string
from functools import lru_cache

from ..tables.numbers import is_number, to_number
from ..tables.units import is_unit, unit_name

#: Headings that are the time whatever their cells hold.
TIME_HEADINGS = ("date", "time", "timestamp", "datetime", "date time", "date_time")
#: The roles of the columns over which a time may be split.
TIME_PARTS = ("year", "month", "day", "day of year", "hour", "minute", "second")

_TIME = (
    r"\b(date|time|datetime|timestamp|datum|zeit|uhrzeit|zeitstempel|zeitpunkt|tijd|tid|fecha|hora"
    r"|heure|horodatage|yyyymmdd\w*|(created|received|recorded|measured|observed|updated) at"
    r"|last (changed|updated|seen))\b"
)
# The first that fits a whole heading, in lower-case words, is its role.
_ROLES = {
    "year": r"year|yr|yy|yyyy|jahr|jaar|ann[eé]e|a[nñ]o|anno",
    "month": r"month|mon|mo|mm|monat|maand|mois|mes|mese",
    "day": r"day|dy|dd|tag|dag|jour|d[ií]a|giorno|day of month",
    "day of year": r"doy|jday|yday|julian day|day of year",
    "hour": r"(hour|hr|hh|h|stunde|uur|hhmm|hhmn|hr mn|hour minute)( (utc|gmt|lst|local|of day))?",
    "minute": r"minute|min|mi|mn",
    "second": r"second|sec|ss",
    "zone": r"tz|time ?zone|tz cd",
    "value": r"value|val|state|reading|result value|wert|messwert|valeur|valor",
    "counter": r"#|record|rec ?no|rn|seq|sequence|row|index|idx|round|step|epoch|unnamed 0|f cnt"
    r"|(record|rec|entry|seq|sequence|row|line|scan|sample|frame|packet|message|msg|reading|log)"
    r" (id|no|nr|num|number|index|count|counter)",
    "count": r"(lfd )?(no|nr)|n°|num|number|count|counter|cnt|line|sample|scan|entry|frame|packet"
    r"|tick|iteration|cycle|obs",
    "clock": r"t|ts|tst|when|stamp|unix|utc|millis|micros|uptime|elapsed|ms|seconds|minutes|hours"
    r"|days|week|weekday|period",
    "id": r"(sensor|mote|node|device|station|entity)s?( ?(id|name|no|nr|number|code))?|(.* )?id"
    r"|(sensor|mote|node|dev|device|station|site|logger|unit|probe|meter|box|board) ?"
    r"(index|idx|num|key|ref|uid|sn|serial|addr|address|identifier)|uu?id|addr|address|imei"
    r"|stn|topic|(dev )?eui|serial( no| number)?|s n|mac( address)?|friendly name",
    "location": r"room|probe|raum|(location|site|channel|logger)( (name|no|nr|number|code))?|name"
    r"|place|host|standort",
    "quantity": r"(parameter|param|variable|quantity|metric|measurement|sensor)( (name|type))?"
    r"|field|measurand|element|datatype|(.* )?units?( of measurement)?|uom",
    "note": r"(note|comment|remark|event)s?|(.* )?(status|flags?|qc|qa|attributes|cd)"
    r"|q[ncf]( \w+)?|quality( code| level)?|description|result|tags|labels?",
    "metadata": r"lat|latitude|lon|long|lng|longitude|elev|elevation|alt|altitude|interval"
    r"|(.* )?(firmware|version)",
    "setting": r"depth|height|table|(.* )?(alarm|limit|threshold|set ?point|gain|offset)",
    "placeholder": r"(field|unnamed|column) \d+",
}
_QUANTITIES = {
    "temperature": r"[aw]?te?mp\w*|\w+temperatur|dewp\w*|tt",
    "humidity": r"rh|rf|hum|humid\w*|\w*feuchte?\w*",
    "moisture": r"moist\w*|vwc",
    "pressure": r"pres|press|pressure|baro\w*|bp|\w*druck",
    "speed": r"speed|w?spd|ws|gust|gst|velocity",
    "direction": r"w?dir|direction|wd|heading",
    "rain": r"rain|rainfall|precip\w*|prcp",
    "light": r"lux|illuminance|luminosity|solar|radiation|irradiance",
    "gas": r"co|t?voc",
    "dust": r"pm",
    "voltage": r"volts?|voltage",
    "current": r"current|amps?",
    "power": r"power|watts?",
    "energy": r"energy|kwh",
    "spread": r"std|stdev|stddev|sd",
    "battery": r"v?batt?\w?|battery|batterie|vcc",
    "signal": r"rssi|snr|lqi|linkquality",
    "latitude": r"lat|latitude",
    "longitude": r"lon|lng|longitude",
}
_SCALES = {
    "0": r"uptime|runtime|elapsed|boot|monotonic|laufzeit|ticks?|counter|cycles?",
    "1000": r"ms|msecs?|millis|millisec\w*",
    "1000000": r"us|μs|usecs?|micros|microsec\w*",
    "1000000000": r"ns|nanos|nanosec\w*",
}
#: Quantities that a logger measures of itself.
HOUSEKEEPING = ("battery", "panel", "signal", "latitude", "longitude")

_FAILURE = (
    r"(?i)[\W_]+|[#=].*|x+|n/?c|.*\b(err\w*|fail\w*|fault\w*|bad|invalid|ov[fl]|over\w*flow"
    r"|(over|out of) ?range|open|offline|disconnected|timeout|dead|no ?(data|signal|sensor))\b.*"
)
_DATE = (
    r"([A-Za-z]{3,9},? )?(\d{1,4}[-/. ]+(\d\d?|[A-Za-z]{3,9})[-/., ]+\d"
    r"|[A-Za-z]{3,9}\.? +\d\d?\w{0,2},? \d)|\d{8}[T_ ]\d|\d{4}-\d\d$|\d{4}-?Q[1-4]$"
)


def _look_up(vocabulary: dict[str, str], text: str) -> str:
    return next((name for name, form in vocabulary.items() if re.fullmatch(form, text)), "")


def words(heading: str) -> list[str]:
    """``BattV_Min (1)`` is batt, v, min, 1."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", heading)
    return re.findall(r"(?:[^\W\d_]|°)+|\d+|#", spaced.casefold())


@lru_cache(maxsize=2**14)
def role(heading: str) -> str:
    """What a heading says that its column is, or ``""``. The cells must still bear it out."""
    bare = re.sub(r"\s*[(\[].*", "", heading)
    bare = re.sub(r"^\S+\.(?=[A-Za-z_]\w+$)", "", bare)  # the last key of nested JSON
    text = " ".join(words(bare))
    timely = text.count(" ") < 6 and "=" not in bare and re.search(_TIME, text)
    return _look_up(_ROLES, text) or _look_up(_ROLES, bare.casefold()) or ("time" if timely else "")


@lru_cache(maxsize=2**14)
def quantity(name: str) -> str:
    """What a sensor's name says that it measures, or ``""``."""
    parts = words(name.split("(")[0]) or words(name)
    found = [name for word in parts if (name := _look_up(_QUANTITIES, word))]
    if "temperature" in found:
        inner = {"panel", "cpu", "chip", "board"} & set(parts) or name.startswith("PTemp")
        found += ["panel"] if inner else []
    elif "battery" in found:  # its voltage is still the battery's
        return "battery"
    return found[-1] if found else ""


def unix_scale(heading: str) -> int | None:
    """The units to a second that a Unix time under this heading has: 0 if it can be none.

    A count of milliseconds since a board started reaches the Unix seconds of 1989 in a week.
    """
    scales = [_look_up(_SCALES, word) for word in words(heading)]
    return min((int(scale) for scale in scales if scale), default=None)


def statistic(name: str) -> str:
    return " ".join(word for word in words(name) if word in ("min", "max"))


def stem(name: str) -> str:
    """What the names of like sensors share: ``T1`` and ``T_2``, or ``a`` and ``b``."""
    text = " ".join(word for word in words(name) if not word.isdigit())
    return "" if len(name) == 1 else text


def is_series(names: list[str]) -> bool:
    """Whether names only number their sensors, as ``s1, s2`` and ``a, b`` do, but not ``T, H``."""
    letters = "".join(name for name in names if len(name) == 1 and name.isalpha()).lower()
    return len(set(map(stem, names))) == 1 and letters in string.ascii_lowercase


def is_unnamed(heading: str) -> bool:
    """Whether a heading only numbers an input, to which any kind of sensor may be wired."""
    return bool(re.fullmatch(r"field|ch|chan|channel|input|val|value|col|column", stem(heading)))


def heading_unit(heading: str) -> str:
    """The unit in ``Temp (°C)``, ``Temp [°C]``, ``Temp, °C (serial)`` or ``temp_degC``."""
    for text in re.findall(r"[(\[,]\s*([^()\[\],]+?)\s*(?=[()\[\],]|$)", heading):
        # (C) may be the third probe, (in) the inner one and (min) a minimum.
        letter = len(text) == 1 and text.isalpha() and not quantity(heading)
        if is_unit(text) and not letter and text not in ("in", "min"):
            return unit_name(text)
    last = re.search(r"(?i)(?:[ _]|(?=°))([°%][a-z]*|deg_?[cf]|hpa|[a-z]+/[a-z]\w*)$", heading)
    return unit_name(last[1]) if last and is_unit(last[1]) else ""


def is_units_row(cells: list[str]) -> bool:
    filled = [cell for cell in cells[1:] if cell]
    return bool(filled) and 3 * sum(map(is_unit, filled)) >= len(filled)


def names_time(cells: list[str]) -> bool:
    """Whether a row has the heading of a time, and so may be the header."""
    roles = {role(cell) for cell in cells if not cell[:1].isdigit()}
    named = "time" in roles or ("year" in roles and bool({"month", "day of year"} & roles))
    return named and len(cells) > 1 and not any(map(is_date, cells))


def is_date(cell: str) -> bool:
    return bool(re.match(_DATE, cell)) and math.isnan(to_number(cell))


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day or a duration."""
    return is_date(cell) or bool(re.match(r"\d+:\d\d(?!(:\w\w){2})|-?\d+ days?\b", cell))


def is_time(cell: str) -> bool:
    """Whether a cell looks like a time rather than a heading."""
    return is_number(cell) or is_stamp(cell)


def is_failure(cell: str) -> bool:
    """Whether a cell is what a logger writes in place of a reading."""
    return bool(re.fullmatch(_FAILURE, cell))
