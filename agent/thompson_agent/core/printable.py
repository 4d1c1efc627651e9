"""Names and durations as text for people."""

from collections.abc import Sequence

_LISTED = 5


def printable(name: str, longest: int | None = None) -> str:
    """Escapes what could move the cursor or reorder a line. Shortens in the middle, if asked."""
    text = "".join(char if char.isprintable() else repr(char)[1:-1] for char in name)
    if longest and len(text) > longest:
        return f"{text[: longest // 2]}…{text[-(longest // 2 - 1) :]}"
    return text


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(printable(name, 48) for name in names[:_LISTED]) + more


def duration(seconds: float) -> str:
    for unit, size in (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= (1 if unit == "s" else 2) * size:
            return f"{seconds / size:.{1 if seconds < 10 * size else 0}f} {unit}"
    return f"{seconds * 1000:.0f} ms"
