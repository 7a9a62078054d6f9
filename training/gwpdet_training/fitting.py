"""Seeded optimisation that resumes from a checkpoint as if it had never stopped."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeAlias

import keras
import numpy as np
import tensorflow as tf

from gwpdet.arrays import Array
from gwpdet.console import progress
from gwpdet.errors import GwpdetError
from gwpdet_training.workspace import load_arrays, save_arrays

Tensor: TypeAlias = Any
_STEPS_A_ROUND = 2000


def pack(variables: Sequence[Any], prefix: str = "variable") -> dict[str, Array]:
    return {f"{prefix}_{index}": variable.numpy() for index, variable in enumerate(variables)}


def unpack(variables: Sequence[Any], arrays: dict[str, Array], prefix: str = "variable") -> None:
    for index, variable in enumerate(variables):
        variable.assign(arrays[f"{prefix}_{index}"])


class Descent:
    """Adam on a loss over batches of row numbers. A whole round of batches is one compiled call."""

    def __init__(self, variables: Sequence[Any], loss: Callable[[Tensor], Tensor], learning_rate: Any) -> None:
        optimiser = keras.optimizers.Adam(learning_rate)
        optimiser.build(variables)
        self.state = [*variables, *optimiser.variables]

        @tf.function(jit_compile=True)
        def run(batches: Tensor) -> Tensor:
            total = tf.constant(0.0)
            for index in tf.range(batches.shape[0]):
                with tf.GradientTape() as tape:
                    value = loss(batches[index])
                optimiser.apply(tape.gradient(value, variables), variables)
                total += value
            return total / batches.shape[0]

        self._run = run

    def run(self, batches: Array) -> float:
        """Take one step for each row of `batches`, and return the mean loss."""
        value = float(self._run(tf.constant(batches, tf.int32)))
        if not np.isfinite(value):
            raise GwpdetError("the loss is no longer finite; lower the learning rate, or check the injections")
        return value


def anneal(
    label: str | None,
    variables: Sequence[Any],
    loss: Callable[[Tensor], Tensor],
    *,
    rows: int,
    batch_size: int,
    steps: int,
    seed: int,
    checkpoint: Path,
) -> None:
    """Adam with a learning rate that falls to nothing. With no label, it shows no progress."""
    per_round = min(steps, _STEPS_A_ROUND)
    rounds = steps // per_round
    descent = Descent(variables, loss, keras.optimizers.schedules.CosineDecay(4e-3, rounds * per_round, alpha=1e-4))
    done = 0
    if checkpoint.exists():
        saved = load_arrays(checkpoint)
        unpack(descent.state, saved)
        done = int(saved["rounds"])
    with nullcontext(lambda _: None) if label is None else progress(label, rounds) as advance:
        advance(done)
        for number in range(done, rounds):
            descent.run(np.random.default_rng([seed, number]).integers(rows, size=(per_round, batch_size)))
            save_arrays(checkpoint, pack(descent.state) | {"rounds": number + 1})
            advance(1)
