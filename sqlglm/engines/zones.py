"""A time zone under a name that every engine reads alike.

PostgreSQL takes CET for a fixed offset, and UTC+3 for three hours west. DuckDB and Spark give CET its summers, and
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
# By minutes east, the regions that keep a part of an hour all year
_PARTS_OF_HOURS = {
    **{270: "Asia/Kabul", 330: "Asia/Kolkata", 345: "Asia/Kathmandu", 390: "Asia/Yangon"},
    **{570: "Australia/Darwin", -570: "Pacific/Marquesas"},
}
_OFFSET = re.compile(r"(?i)(<[^>]*>|[a-z]*)([-+]?)(\d\d?)(?::?(\d\d))?(?::00)?")


def portable_zone(name: str, west_is_positive: bool = False) -> str:
    """The name as it is, where no other is needed or known."""
    if name.upper() in _REGIONS or not (found := _OFFSET.fullmatch(name)):
        return _REGIONS.get(name.upper(), name)
    minutes = (60 * int(found[3]) + int(found[4] or 0)) * (-1 if (found[2] == "-") != west_is_positive else 1)
    unknown = f"{name} (POSIX)" if west_is_positive else name  # so that it is never read the other way
    return _PARTS_OF_HOURS.get(minutes, unknown) if minutes % 60 else f"Etc/GMT{-minutes // 60:+}"
