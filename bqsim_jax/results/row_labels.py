"""Row labels to and from the plain values that a saved fit holds."""

from typing import Any

import pandas as pd


def describe_rows(rows: pd.Index) -> dict[str, Any]:
    """Row labels as plain values. Labels that JSON lacks, such as dates, become text beside their type's name."""
    names = [plain_label(name) for name in rows.names]
    if isinstance(rows, pd.RangeIndex):
        return {"names": names, "range": [rows.start, rows.stop, rows.step]}
    levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
    return {"names": names, "levels": [{"dtype": str(v.dtype), "labels": list(map(plain_label, v))} for v in levels]}


def plain_label(label: Any) -> Any:
    return label if label is None or isinstance(label, str | int | float) else str(label)


def rebuild_rows(description: dict[str, Any]) -> pd.Index:
    if "range" in description:
        return pd.RangeIndex(*description["range"], name=description["names"][0])
    levels = []
    for level in description["levels"]:
        labels = pd.Index(level["labels"])
        if level["dtype"].startswith("datetime64"):
            zone = level["dtype"].partition(", ")[2].removesuffix("]") or None
            dates = pd.to_datetime(labels, utc=True, format="ISO8601")
            try:
                labels = dates.tz_convert(zone)
            except (KeyError, ValueError):  # a zone that this machine does not know: the instants are still right
                labels = dates
        levels.append(labels)
    if len(levels) == 1:
        return levels[0].rename(description["names"][0])
    return pd.MultiIndex.from_arrays(levels, names=description["names"])
