"""Which isolated filter each filter with transfer is compared with."""

from jaxtransfer.studies.python_objects import Tokens
from jaxtransfer.studies.trials import Plan, Trial

# For the class, for each setting and for the model: its values over the grid.
Traits = frozenset[tuple[str, frozenset[str]]]


def baselines(plan: Plan) -> list[str]:
    """For each filter with transfer, the isolated one that is most like it; otherwise nothing."""
    tokens, labels = Tokens(), list(plan.study.document.filters)
    rows = [[plan.trials[number] for number in set(cells.flat)] for cells in plan.cells]
    traits = [_traits(trials, tokens) for trials in rows]
    helped = [any(trial.feeds for trial in trials) for trials in rows]
    isolated: dict[Traits, str] = {}
    for label, own, has_sources in zip(labels, traits, helped, strict=True):
        if not has_sources:
            isolated.setdefault(own, label)

    def nearest(own: Traits) -> str:
        def distance(other: Traits) -> tuple[bool, int]:
            differing = {name for name, _ in own ^ other}
            return "type" in differing, len(differing)

        return isolated.get(own) or (isolated[min(isolated, key=distance)] if isolated else "")

    return [nearest(own) if has_sources else "" for own, has_sources in zip(traits, helped, strict=True)]


def _traits(trials: list[Trial], tokens: Tokens) -> Traits:
    values: dict[str, set[str]] = {}
    for trial in trials:
        algorithm = trial.filter.algorithm
        for name, value in (
            vars(algorithm) | {"transfer": None, "type": type(algorithm), "model": trial.model}
        ).items():
            values.setdefault(name, set()).add(tokens(value))
    return frozenset((name, frozenset(seen)) for name, seen in values.items())
