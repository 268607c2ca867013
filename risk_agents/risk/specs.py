"""Measures as short text, such as `expectile:0.9`, for the command line and for saved agents."""

from dataclasses import fields
from typing import Any

from risk_agents._checks import one_of
from risk_agents.risk.losses import PiecewiseLinear, PolynomialMixed, SoftQuantile
from risk_agents.risk.measures import OCE, UBSR, CVaR, Entropic, Expectile, Mean, MeanCVaR, RiskMeasure, require_measure

# name: (the measure, the loss that takes the parameters in its place)
_SPECS: dict[str, tuple[Any, Any]] = {
    "mean": (Mean, None),
    "expectile": (Expectile, None),
    "entropic": (Entropic, None),
    "cvar": (CVaR, None),
    "mean-cvar": (MeanCVaR, None),
    "oce": (OCE, PiecewiseLinear),
    "soft-quantile": (UBSR, SoftQuantile),
    "polynomial": (UBSR, PolynomialMixed),
    "piecewise-linear": (UBSR, PiecewiseLinear),
}


def parse_risk(spec: str) -> RiskMeasure:
    """The measure that a spec such as `mean`, `cvar:0.9` or `oce:2,0.5` names."""
    if not isinstance(spec, str):
        raise TypeError(f"A risk spec is text such as 'expectile:0.9', got {spec!r}.")
    head, _, tail = spec.partition(":")
    name = one_of("risk measure", head.strip().lower().replace("_", "-"), _SPECS)
    measure, loss = _SPECS[name]
    names = [parameter.name for parameter in fields(loss or measure)]
    try:
        parameters = dict(zip(names, map(float, tail.split(",") if tail.strip() else []), strict=True))
    except ValueError:
        form = f"{name}:{','.join(names).upper()}, with numbers such as 0.9" if names else name
        raise ValueError(f"Cannot read the risk {spec!r}; write it as {form}.") from None
    risk: RiskMeasure = measure(loss(**parameters)) if loss else measure(**parameters)
    return risk


def spec_of(risk: RiskMeasure) -> str | None:
    """The spec that parses back to `risk`; None if the measure holds a user's function."""
    holder: Any = getattr(risk, "loss", risk)
    names = [each.name for each in fields(holder)] if hasattr(holder, "__dataclass_fields__") else []
    for name, (measure, loss) in _SPECS.items():
        if type(risk) is measure and type(holder) is (loss or measure):
            numbers = (repr(float(getattr(holder, each))).removesuffix(".0") for each in names)
            return f"{name}:{','.join(numbers)}".rstrip(":")
    return None


def name_of(risk: RiskMeasure) -> str:
    return spec_of(risk) or repr(risk)


def as_measure(risk: RiskMeasure | str) -> RiskMeasure:
    return parse_risk(risk) if isinstance(risk, str) else require_measure(risk)
