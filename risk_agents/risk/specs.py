"""Measures as short text, such as `expectile:0.9`, for the command line and for saved agents."""

import re
from collections.abc import Iterable
from dataclasses import fields

from risk_agents._checks import one_of
from risk_agents.risk import measures
from risk_agents.risk.base import Mixture, RiskMeasure, require_measure

_MEASURES = [getattr(measures, name) for name in measures.__all__]
# By name: the measure's class, and the class of the loss that takes the parameters, or None if the measure does.
_SPECS = {name: (measure, loss) for measure in _MEASURES for name, loss in measure._specs.items()}


def _parameters(name: str) -> list[str]:
    measure, loss = _SPECS[name]
    return [parameter.name for parameter in fields(loss or measure)]


def _form(name: str) -> str:
    """How a spec is written, such as `mean-cvar:ETA,ALPHA`."""
    return f"{name}:{','.join(_parameters(name)).upper()}".rstrip(":")


SPEC_FORMS = ", ".join(sorted(map(_form, _SPECS), key=len))


def parse_risk(spec: str) -> RiskMeasure:
    """The measure that a spec such as `mean`, `cvar:0.9` or `oce:2,0.5` names.

    Args:
        spec: A measure's name, then a colon and its parameters; or a mixture, as `0.8*mean+0.2*cvar:0.9`.
            The manual's page on risk measures lists them.

    Raises:
        ValueError: The name is unknown, or the parameters do not fit it.
    """
    if not isinstance(spec, str):
        raise TypeError(f"A risk spec is text such as 'expectile:0.9', got {spec!r}.")
    if "*" in spec:
        terms = re.split(r"(?<!\d[eE])\+", spec)  # at each plus that is not part of an exponent
        return require_measure(sum(map(_parse_term, terms), Mixture(())))
    head, _, tail = spec.partition(":")
    name = one_of("risk measure", head.strip().lower().replace("_", "-"), _SPECS)
    measure, loss = _SPECS[name]
    names = _parameters(name)
    numbers = tail.split(",") if tail.strip() else []
    try:
        parameters = dict(zip(names, map(float, numbers), strict=True))
    except ValueError:
        form = f"{_form(name)}, with numbers such as 0.9" if names else name
        raise ValueError(f"Cannot read the risk {spec!r}; write it as {form}.") from None
    risk: RiskMeasure = measure(loss(**parameters)) if loss else measure(**parameters)
    return risk


def _parse_term(text: str) -> Mixture:
    weight, _, spec = text.partition("*")
    try:
        share = float(weight)
    except ValueError:
        raise ValueError(f"Cannot read {text!r}; write a mixture as 0.8*mean+0.2*cvar:0.9.") from None
    return share * parse_risk(spec)


def spec_of(risk: RiskMeasure) -> str | None:
    """The spec that parses back to `risk`; None if the measure holds a user's function."""
    if isinstance(risk, Mixture):
        terms = [(weight, spec_of(part)) for weight, part in risk.terms]
        if any(spec is None for _, spec in terms):
            return None
        return "+".join(f"{weight!r}*{spec}" for weight, spec in terms)
    holder = getattr(risk, "loss", risk)
    for name, (measure, loss) in _SPECS.items():
        if type(risk) is measure and type(holder) is (loss or measure):
            numbers = (repr(float(getattr(holder, each))).removesuffix(".0") for each in _parameters(name))
            return f"{name}:{','.join(numbers)}".rstrip(":")
    return None


def name_of(risk: RiskMeasure) -> str:
    """The measure's spec, or its `repr` if it has none."""
    return spec_of(risk) or repr(risk)


def as_measure(risk: RiskMeasure | str) -> RiskMeasure:
    return parse_risk(risk) if isinstance(risk, str) else require_measure(risk)


def distinct_measures(risks: Iterable[RiskMeasure | str]) -> list[RiskMeasure]:
    """The measures, parsed where they are specs, in order and without repeats."""
    measures = list(map(as_measure, risks))
    return [risk for i, risk in enumerate(measures) if risk not in measures[:i]]  # a user's may not be hashable
