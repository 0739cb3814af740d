"""Comparing recorded settings, such that neither a new key nor a changed default counts as a change."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

_UNKNOWN: Any = object()


class Recorded(NamedTuple):
    """Some settings, and the defaults of the keys that they may leave out."""

    settings: Any
    defaults: Any = _UNKNOWN

    def __call__(self, name: str) -> "Recorded":
        """The same of one key."""
        return Recorded(*(one.get(name, _UNKNOWN) if isinstance(one, dict) else _UNKNOWN for one in self))

    @property
    def value(self) -> Any:
        """The setting, or else its default."""
        return self.defaults if self.settings is _UNKNOWN else self.settings


def with_earlier(defaults: Mapping[str, Any], earlier: Mapping[str, Any], settings: Any) -> dict[str, Any]:
    """A store's recorded `defaults`, with the `earlier` ones of the keys on which it is silent."""
    merged, settings = dict(defaults), settings if isinstance(settings, dict) else {}
    for name, value in earlier.items():
        if isinstance(value, dict):
            merged[name] = with_earlier(defaults.get(name, {}), value, settings.get(name))
        elif settings.get(name, value) == value:
            merged.setdefault(name, value)
    return merged


def changed_settings(stored: Recorded, wanted: Recorded, key: str = "") -> Iterator[str]:
    """Each difference, in words."""
    was, now = stored.value, wanted.value
    if stored.settings is wanted.settings is _UNKNOWN and isinstance(was, dict) != isinstance(now, dict):
        return  # an optional source has come or gone, which the digests of the inputs judge
    if all(isinstance(one, dict) or one is _UNKNOWN for one in (was, now)):
        tables = [one if isinstance(one, dict) else {} for one in (*stored, *wanted)]
        names = [*tables[0], *tables[2], *(name for name in tables[1] if name in tables[3])]
        found = [
            change
            for name in dict.fromkeys(names)
            for change in changed_settings(stored(name), wanted(name), f"{key}.{name}".lstrip("."))
        ]
        if not found or _UNKNOWN not in (was, now):
            yield from found
            return
    elif (
        was == now
        or (was is _UNKNOWN and now in (None, wanted.defaults))
        or (now is _UNKNOWN and was is None)
    ):
        return
    yield f"{key} is {_shown(was)} in the store but {_shown(now)} now"


def _shown(value: Any) -> str:
    if value is None or value is _UNKNOWN:
        return "absent"
    return "present" if isinstance(value, dict) else repr(value)
