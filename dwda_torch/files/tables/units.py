"""Units of measurement, as loggers spell them. They are told apart, and never converted."""

import re
import unicodedata
from functools import lru_cache

_SAME = {
    "°C": r"(°|deg(rees?)?|grad)?(c|celsius|cel)|oc",
    "°F": r"(°|deg(rees?)?)?(f|fahrenheit)",
    "K": r"(°|deg(rees?)?)?(k|kelvin)",
    "%": r"%(rh|rf|h)?|rh%|percent|pct",
    "°": r"°|deg(rees?)?(t|true|n)?",
    "m/s": r"m/s(ec)?|ms-1|mps|met(er|re)s?/sec(ond)?",
    "km/h": r"km/h|kmh|kph",
    "hPa": r"hpa|mb(ar)?|millibars?",
    "V": r"v(dc)?|volts?",
    "m": r"m|met(er|re)s?",
    "W/m2": r"w/m2|wm-2",
}
_BASES = (
    r"[kmμnchdg]?(m|g|l|s|pa|bar|v|volts?|a|amps?|w|wh|va|j|hz|n|t|ohms?|ω|mol|lx|sv|bq|b)"
    r"|°[cf]?|deg[cf]?|%|‰|pp[mbt]v?|ps[iu][ag]?|atm|inhg|mmhg|in(ch(es)?)?|ft|feet|mi|nmi|mph"
    r"|kn|kts?|knots?|lux|db[am]?|rpm|ntu|fnu|ph|cfs|gpm|gal|lbs?|h|hr|min|sec|d|day"
)


@lru_cache(maxsize=1024)
def unit_name(text: str) -> str:
    """What the spellings of one unit share: ``Deg C`` and ``°C`` are both ``°C``."""
    bare = text.strip().strip("()[]").replace("\u00ba", "°")
    tight = _tight(bare)
    return next((name for name, form in _SAME.items() if re.fullmatch(form, tight)), bare)


@lru_cache(maxsize=1024)
def is_unit(text: str) -> bool:
    name, power = unit_name(text), rf"({_BASES})(-?[1-3])?"
    factors = [_tight(factor) for factor in re.split(r"[/*·]|(?<=\w) (?=\w)", name)]
    return name in _SAME or all(re.fullmatch(power, factor) for factor in factors)


def _tight(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold()
    return re.sub(r"^u(?=[gsmvl])", "μ", re.sub(r"[\s_^.]", "", text))
