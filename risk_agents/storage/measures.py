"""A risk measure in a saved file: its spec, or for a user's function enough values to recognise it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from risk_agents.risk.base import RiskMeasure, require_measure
from risk_agents.risk.fingerprints import fingerprint, same_wide_fingerprint, wide_fingerprint
from risk_agents.risk.measures import OCE, UBSR, Spectral
from risk_agents.risk.specs import name_of, parse_risk, spec_of
from risk_agents.storage.archive import Saved

# The measures that hold a user's function, each with the keyword of `load` that passes it again.
_OWN_MEASURES: dict[str, tuple[Callable[[Callable[[float], float]], RiskMeasure], str]] = {
    "UBSR": (UBSR, "loss"),
    "OCE": (OCE, "loss"),
    "Spectral": (Spectral, "spectrum"),
}


def put_measure(saved: Saved, risk: RiskMeasure) -> None:
    spec = spec_of(risk)
    values = {"values": fingerprint(risk), "wide_values": None if spec else wide_fingerprint(risk)}
    saved.fields["risk"] = {"name": name_of(risk), "spec": spec, "class": type(risk).__name__, **values}


def get_measure(saved: Saved, given: dict[str, Any]) -> RiskMeasure:
    """The saved measure. `given` may hold the user's `risk`, `loss` or `spectrum`, which must give the saved values."""
    stored, risk = saved.fields["risk"], given.get("risk")
    if risk is None and stored["spec"] is not None:
        return parse_risk(stored["spec"])
    if risk is None:
        if stored["class"] not in _OWN_MEASURES:
            raise saved.lacks_code("risk")
        measure, part = _OWN_MEASURES[stored["class"]]
        if given.get(part) is None:
            raise saved.lacks_code(part)
        risk = measure(given[part])
    risk = require_measure(risk)
    is_alike = np.allclose(fingerprint(risk), stored["values"], rtol=1e-6)
    wide = wide_fingerprint(parse_risk(stored["spec"])) if stored["spec"] else stored["wide_values"]
    if not is_alike or (wide is not None and not same_wide_fingerprint(risk, wide)):
        raise ValueError(f"{saved.path} was saved under {stored['name']}; the measure given, {risk}, has other values.")
    return risk


def spec_and_name(risk: RiskMeasure | str) -> dict[str, str | None]:
    """A measure as a plan stores it. A plan never evaluates it again, so a user's own keeps only its name."""
    return {"name": risk, "spec": None} if isinstance(risk, str) else {"name": name_of(risk), "spec": spec_of(risk)}


def measure_or_name(stored: dict[str, str]) -> RiskMeasure | str:
    """The measure that `spec_and_name` stored, or its name if it has no spec."""
    return parse_risk(stored["spec"]) if stored["spec"] else stored["name"]
