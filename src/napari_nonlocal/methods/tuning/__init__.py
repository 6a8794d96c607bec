"""Chooses the settings that the user left out, from the noisy image alone.

A method lists its `candidates`. Each is run on a `mosaic` of samples and scored by its `risk`, an
estimate of its mean squared error. Coordinate descent needs 10 to 30 runs to settle.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from napari_nonlocal.methods.base import Block, Channel, Geometry, Method
from napari_nonlocal.methods.tuning.mosaic import mosaic
from napari_nonlocal.methods.tuning.risk import Risk, risk_estimator

T = TypeVar("T")


def tunable(kind: type[Method]) -> frozenset[str]:
    """The names of the settings that tuning may choose, for a volume."""
    if kind.candidates is Method.candidates:
        return frozenset()
    volume = Channel(Geometry((2, 2, 2)), False, lambda reach, voxels: iter(()))
    return frozenset().union(*kind().candidates(volume))


def tuned(method: Method, channel: Channel, workers: int = 1) -> Method:
    """`method` with the least risky of its `candidates` for each setting that was left out."""
    stages = [
        {name: values for name, values in stage.items() if not method.is_given(name)}
        for stage in method.candidates(channel)
    ]
    if not any(stages) or (sample := mosaic(channel)) is None:
        return method
    estimate = risk_estimator(*sample, workers)
    sampled = replace(channel, samples=lambda reach, voxels: iter(sample[:1]))

    @functools.cache
    def risk_of(candidate: Method) -> Risk:
        return estimate(candidate.resolve(sampled))

    best = method
    for stage in stages:
        start = {
            name: values[len(values) // 2]
            for name, values in stage.items()
            if best is method or getattr(best, name) not in values
        }
        first = replace(best, **start)
        # A later stage adapts more to the data, and so gains more from a wrong noise model.
        if best is method or risk_of(first).beats(risk_of(best), caution=3):
            best = _descended(first, stage, risk_of)
    return best


def _descended(
    best: Method, stage: Mapping[str, Sequence[Any]], risk_of: Callable[[Method], Risk]
) -> Method:
    """Coordinate descent: each setting in turn moves along its list while that helps."""
    before = None
    while best != before:
        before = best
        for name, values in stage.items():
            at = values.index(getattr(best, name))
            for way in (values[at + 1 :], values[:at][::-1]):
                for value in way:
                    other = replace(best, **{name: value})
                    if not risk_of(other).beats(risk_of(best)):
                        break
                    best = other
                if getattr(best, name) != values[at]:
                    break
    return best


def remembered(owner: Block | Channel, key: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, once for each `key` while `owner` lives: tuning filters a block many times."""
    results = vars(owner).setdefault("_remembered", {})
    if key not in results:
        results[key] = compute()
    return results[key]
