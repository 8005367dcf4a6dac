"""Code that gives a time zone a name that every engine reads alike.

PostgreSQL takes CET for a fixed offset, and UTC+3 for three hours west. DuckDB and Spark give CET its summer time, and
take UTC+3 for east. DuckDB has no +02:00. All agree on a region's name, and on Etc/GMT-3.
"""

import re

_REGIONS = {
    **dict.fromkeys(("CET", "MET"), "Europe/Brussels"),
    **{"EET": "Europe/Athens", "WET": "Europe/Lisbon", "ECT": "Europe/Paris", "Z": "UTC", "UT": "UTC"},
    **{"PST": "America/Los_Angeles", "CST": "America/Chicago", "AST": "America/Anchorage", "IST": "Asia/Kolkata"},
    **{"BST": "Asia/Dhaka", "JST": "Asia/Tokyo", "CTT": "Asia/Shanghai", "AET": "Australia/Sydney"},
    **{"ACT": "Australia/Darwin", "NST": "Pacific/Auckland", "ART": "Africa/Cairo", "EAT": "Africa/Addis_Ababa"},
}
# These regions keep all year an offset that is no whole hour. The keys are minutes east of UTC.
_PARTS_OF_HOURS = {
    **{270: "Asia/Kabul", 330: "Asia/Kolkata", 345: "Asia/Kathmandu", 390: "Asia/Yangon"},
    **{570: "Australia/Darwin", -570: "Pacific/Marquesas"},
}
_OFFSET = re.compile(r"(?i)(<[^>]*>|[a-z]*)([-+]?)(\d\d?)(?::?(\d\d))?(?::00)?")


def portable_zone(name: str, west_is_positive: bool = False) -> str:
    """Return a name for the time zone that every engine reads alike, or the name given if no better is known.

    With `west_is_positive`, an offset such as UTC+3 is read as PostgreSQL reads it.
    """
    if name.upper() in _REGIONS or not (found := _OFFSET.fullmatch(name)):
        return _REGIONS.get(name.upper(), name)
    minutes = (60 * int(found[3]) + int(found[4] or 0)) * (-1 if (found[2] == "-") != west_is_positive else 1)
    unknown = f"{name} (POSIX)" if west_is_positive else name  # The suffix keeps its sign from being misread.
    return _PARTS_OF_HOURS.get(minutes, unknown) if minutes % 60 else f"Etc/GMT{-minutes // 60:+}"
