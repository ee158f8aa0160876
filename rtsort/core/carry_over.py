"""What has become of the units of a loaded model, or of those before a jump of the tissue.

The daemon, `sort`, `check` and the report all keep this account, from the events and the units' latest identities.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from rtsort.core.model import SURE_IDENTITY, UNCHECKED_IDENTITY, Model

Origin = Literal["model", "jump"]
Fit = Literal["checking", "fits", "outdated", "refused", "discarded"]
KEPT_GAIN_CHANGES = 5
"""The account is part of every status message, so it must not grow over a day."""


@dataclass(frozen=True)
class Account:
    """Each earlier unit is in one of `found`, `likely`, `unconfirmed`, `missing`, `retired` and `merged`.

    docs/protocol.md says what each field means.
    """

    origin: Origin
    fit: Fit
    shift_um: float = 0.0
    gain: float = 1.0
    explained_share: float | None = None
    gain_changes: list[dict[str, Any]] = field(default_factory=list)
    found: dict[int, float] = field(default_factory=dict)
    """By id, the probability that it is the same neuron. So is `likely`."""
    likely: dict[int, float] = field(default_factory=dict)
    unconfirmed: list[int] = field(default_factory=list)
    missing: list[int] = field(default_factory=list)
    retired: list[int] = field(default_factory=list)
    merged: dict[int, int] = field(default_factory=dict)
    """By id, the id that its spikes now carry."""
    new: list[int] = field(default_factory=list)

    @property
    def n_earlier(self) -> int:
        groups = (self.found, self.likely, self.unconfirmed, self.missing, self.retired, self.merged)
        return sum(len(group) for group in groups)

    @property
    def is_trouble(self) -> bool:
        return self.fit in ("outdated", "refused")

    def plain(self) -> dict[str, Any]:
        """As `status` gives it. Maps on the wire have string keys, so those by id become lists of pairs."""
        by_id = {name: getattr(self, name) for name in _FIELDS_BY_ID}
        return vars(self) | {name: [list(pair) for pair in values.items()] for name, values in by_id.items()}

    @staticmethod
    def from_status(status: Mapping[str, Any]) -> "Account | None":
        """Daemons of older releases give none, and the fields of newer ones are passed over."""
        plain = status.get("carry_over")
        if not plain:
            return None
        known = {name: value for name, value in plain.items() if name in Account.__dataclass_fields__}
        known.update({name: dict(plain[name]) for name in _FIELDS_BY_ID})
        return Account(**known)


_FIELDS_BY_ID = ("found", "likely", "merged")


class CarryOverLog:
    """Give it every event in its plain form, in the order in which they were told.

    With a loaded model, the earlier units are that model's, however often the tissue jumps. Without one, they are those
    that were published at the first jump.
    """

    def __init__(self, loaded_ids: Iterable[int] | None = None) -> None:
        self._published = set(loaded_ids or ())
        self._open("model")

    def _open(self, origin: Origin) -> None:
        """Begin an account of the units that are published now."""
        self._origin = origin
        self._earlier = set(self._published)
        self._fit: Fit = "checking"
        self._shift_um = 0.0
        self._gain = 1.0
        self._explained_share: float | None = None
        self._gain_changes: deque[dict[str, Any]] = deque(maxlen=KEPT_GAIN_CHANGES)
        self._once_found: set[int] = set()
        self._announced_missing: set[int] = set()
        self._merged: dict[int, int] = {}

    def take_event(self, event: Mapping[str, Any]) -> None:
        kind = event["kind"]
        if kind.startswith("unit_"):
            self._take_unit_event(event)
            return
        has_none = not self._earlier or self._fit == "discarded"
        # A refusal stays on record, unless it would hide that the units learned since are out of date.
        replaces_refusal = kind == "model_outdated" and self._fit == "refused"
        if replaces_refusal or (has_none and kind in ("tissue_jumped", "model_outdated")):
            self._open("jump")
        if self._earlier and self._fit not in ("refused", "discarded"):
            self._take_shared_event(event)

    def _take_shared_event(self, event: Mapping[str, Any]) -> None:
        kind = event["kind"]
        if kind in ("model_fits", "model_outdated"):
            self._fit = "fits" if kind == "model_fits" else "outdated"
            self._shift_um += event["shift_um"]
            self._gain *= event["gain"]
            self._explained_share = event["explained_share"]
        elif kind == "model_refused":
            self._fit = "refused"
            self._explained_share = event["explained_share"]
        elif kind == "tissue_jumped":
            self._fit = "fits"
            self._shift_um += event["shift_um"]
            self._once_found -= self._published  # They have to be found once more.
        elif kind == "gain_changed":
            self._gain_changes.append({"gain": event["gain"], "channels": list(event["channels"])})
        elif kind == "resumed" and self._fit == "outdated":
            self._fit = "fits"  # The learner now moves and scales it.
        elif kind == "relearn":
            self._fit = "discarded"

    def _take_unit_event(self, event: Mapping[str, Any]) -> None:
        kind = event["kind"]
        unit = event["unit"]
        if kind == "unit_born":
            self._published.add(unit)
            self._merged.pop(unit, None)
        elif kind == "unit_retired":
            self._published.discard(unit)
        elif kind == "unit_merged":
            self._published.discard(unit)
            self._merged = {old: event["into"] if into == unit else into for old, into in self._merged.items()}
            if unit in self._earlier:
                self._merged[unit] = event["into"]
        elif kind == "unit_found":
            self._once_found.add(unit)
            self._announced_missing.discard(unit)
        elif kind == "unit_missing":
            self._once_found.discard(unit)
            self._announced_missing.add(unit)

    def account(self, identities: Mapping[int, float]) -> Account | None:
        """`identities` has each unit that is published now. None if nothing was loaded, and nothing has jumped."""
        if not self._earlier:
            return None
        account = Account(
            self._origin,
            self._fit,
            self._shift_um,
            self._gain,
            self._explained_share,
            list(self._gain_changes),
            new=sorted(identities.keys() - self._earlier),
        )
        for unit in sorted(self._earlier):
            identity = identities.get(unit, 0.0)
            is_published = unit in self._published
            if self._fit == "refused":
                account.missing.append(unit)
            elif unit in self._merged:
                account.merged[unit] = self._merged[unit]
            elif identity >= SURE_IDENTITY:
                account.found[unit] = identity
            elif identity > UNCHECKED_IDENTITY:
                account.likely[unit] = identity
            elif is_published and unit not in self._announced_missing:
                account.unconfirmed.append(unit)
            elif not is_published and unit in self._once_found:
                account.retired.append(unit)
            else:
                account.missing.append(unit)
        return account


def ids_of(model: Model | None) -> list[int] | None:
    """Those of its published units, as `loaded_units` in run.json has them."""
    return [unit.id for unit in model.units] if model else None


def identities_of(model: Model | None) -> dict[int, float]:
    return {unit.id: unit.quality.identity for unit in model.units} if model else {}
