"""Between what was fitted and the settings that are saved."""

from typing import Any

import numpy as np

from jaxtransfer.transfer.normal import Normal
from jaxtransfer.transfer.watch import SensorWatch

from .fusion import Numbers
from .held_out import Learnt
from .settings import Calibrated, Coupling, Helper, Instrument, Motion, Norms, RuleSettings, TargetInstrument

_EACH = ("noise_sd", "gain", "delay", "slow_sd", "slow_decay", "tail", "adaptation", "patience")
_SHARED = ("level_decay", "slope_decay", "centre", "spread", "step", "rate", "volatility")


def settings_of(name: str, learnt: Learnt, habits: list[tuple[int, float]], rule: RuleSettings) -> Calibrated:
    """`habits` has the hold and the resolution of every sensor, used or not."""
    numbers, watch = learnt.numbers, learnt.watch

    def fields(j: int) -> dict[str, Any]:
        own = {key: float(numbers[key][learnt.used.index(j)]) for key in _EACH}
        return own | {"hold": habits[j][0], "resolution": habits[j][1]}

    sizes, step = (float(numbers["level_sd"]), float(numbers["slope_sd"])), numbers["step"]
    # The motion is named after the part that moves the level more in ten steps.
    reach = min(10 * step / 3**0.5, 1 / max(numbers["slope_decay"], 1e-9 / step))
    motion: Motion = "velocity" if numbers["moving"] and sizes[1] * reach >= sizes[0] else "level"
    process, minor = sizes if motion == "level" else sizes[::-1]
    shared: dict[str, Any] = {key: float(numbers[key]) for key in _SHARED}
    offsets, sources = numbers["offset"].tolist(), [Helper()] * (len(habits) - 1)
    for i, j in enumerate(learnt.used[1:], 1):
        link = Coupling(offset=offsets[i] - offsets[0], vouched_sd=float(numbers["vouched_sd"][i]))
        sources[j - 1] = Helper(sensor=Instrument(**fields(j)), link=link)
    normal = watch and {key: np.asarray(x).tolist() for key, x in watch.normal._asdict().items()}
    reserve = np.asarray(watch.reserve).tolist() if watch and np.any(watch.reserve) else None
    return Calibrated(
        name=name,
        sensor=TargetInstrument(**fields(0), **shared, motion=motion, process_sd=process, minor_sd=minor),
        offset=offsets[0],
        calibrated=learnt.held_out is not None,
        isolated=learnt.isolated,
        transferred=learnt.transferred,
        rule=rule,
        sources=tuple(sources),
        regression=learnt.partner,
        normal=Norms(**normal, prefer_first=watch.prefer_first, reserve=reserve) if watch and normal else None,
    )


def instruments(settings: Calibrated) -> list[Instrument]:
    """The target's, and those of the sources in use."""
    return [settings.sensor, *(source.sensor for source in settings.sources if source.link and source.sensor)]


def numbers_of(settings: Calibrated) -> Numbers:
    own, links = settings.sensor, [Coupling(offset=0.0), *(source.link for source in settings.sources if source.link)]
    level, slope = (own.process_sd, own.minor_sd)[:: 1 if own.motion == "level" else -1]
    return (
        {key: np.array([getattr(sensor, key) for sensor in instruments(settings)]) for key in _EACH}
        | {key: getattr(own, key) for key in _SHARED}
        | {"offset": settings.offset + np.array([link.offset for link in links])}
        | {"vouched_sd": np.array([link.vouched_sd for link in links])}
        | {"level_sd": level, "slope_sd": slope, "moving": float(own.motion == "velocity" or slope > 0)}
    )


def watch_of(settings: Calibrated) -> SensorWatch | None:
    if (saved := settings.normal) is None:
        return None
    normal = Normal(*(np.array(getattr(saved, key)) for key in Normal._fields))
    return SensorWatch(normal, prefer_first=saved.prefer_first, reserve=np.array(saved.reserve or 0.0))
