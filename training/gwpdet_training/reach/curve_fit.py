"""Fit a small head to known curves of P against x: by SOAP, then by Levenberg-Marquardt steps and L-BFGS.

The last loss is the sum of fourth powers of the misfits, because the averaging promise is about the worst case. SOAP
alone stalls several times short of the accuracy that this reaches.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import tensorflow as tf
from scipy.linalg import LinAlgError, cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize

from gwpdet.arrays import Array
from gwpdet_training.fitting import Tensor, anneal, pack, unpack
from gwpdet_training.reach.layers import Mixture, Perceptron
from gwpdet_training.workspace import load_arrays, save_arrays

X = np.concatenate([np.linspace(-1.6, 1.2, 26), np.linspace(1.4, 5, 8)]).astype(np.float32)
_PAIRS_A_WEIGHT = 3  # pairs of an input and an x that the curvature is estimated from
_SQUARES_SHARE = 0.3  # of the rounds; squares find the valley, and fourth powers then level it
_STEPS_A_ROUND, _FEWEST_ROUNDS = 4000, 8  # a recipe's steps that a round stands for
_POLISHING_STEPS = 25
_SAVE_EVERY = 5
_GOOD_ENOUGH = 0.7  # the largest misfit

Unit = Callable[[Array], Array]


def for_volumes(curves: Array) -> Array:
    """1% of P, or 0.0004. That is tighter than the promise where P is small, because much of a volume lies there."""
    return 0.01 * np.hypot(curves, 0.04)


def as_promised(ceiling: float, curves: Array) -> Array:
    """1% of P where that is above 0.05, and 0.001 elsewhere; with a margin, as the step may fall between two of X."""
    return np.where(ceiling * curves > 0.04, 0.01 * np.maximum(curves, 0.05 / ceiling), 0.001 / ceiling)


def fit_curves(
    head: Perceptron, inputs: Array, curves: Callable[[], Array], *, unit: Unit, steps: int, seed: int, checkpoint: Path
) -> float:
    """Returns the largest misfit, in the `unit` at its P. `curves` is by x and input."""
    variables, rounds = head.trainable_variables, max(steps // _STEPS_A_ROUND, _FEWEST_ROUNDS)
    state = load_arrays(checkpoint) if checkpoint.exists() else pack(variables) | {"rounds": 0, "damping": 1.0}
    unpack(variables, state)
    if state["rounds"] >= rounds or state.get("largest", np.inf) < _GOOD_ENOUGH:
        return float(state["largest"])
    problem, damping = _Problem(head, inputs, curves(), unit), float(state["damping"])
    if not state["rounds"]:
        first_stage = checkpoint.with_suffix(".first.npz")
        anneal(
            None,
            head.layers,
            problem.batch_loss(),
            rows=inputs.shape[1],
            batch_size=64,
            steps=steps // 12 + 1,
            seed=seed,
            checkpoint=first_stage,
        )
    for number in range(int(state["rounds"]), rounds):
        power = 2 if number < _SQUARES_SHARE * rounds else 4
        damping = problem.step(power, damping, np.random.default_rng([seed, number]))
        if (number + 1) % _SAVE_EVERY == 0 or number + 1 == rounds:
            progress = {"rounds": number + 1, "damping": damping, "largest": np.abs(problem.misfits()).max()}
            save_arrays(checkpoint, state := pack(variables) | progress)
            if state["largest"] < _GOOD_ENOUGH:
                break
    return float(state["largest"])


def start_from_present_weights(head: Perceptron, steps: int, checkpoint: Path) -> None:
    """Write a `checkpoint` from which `fit_curves`, with so many `steps`, only levels a `head` that nearly fits."""
    rounds = max(steps // _STEPS_A_ROUND, _FEWEST_ROUNDS)
    progress = {"rounds": math.ceil(_SQUARES_SHARE * rounds), "damping": 0.01}
    save_arrays(checkpoint, pack(head.trainable_variables) | progress)


class _Problem:
    def __init__(self, head: Perceptron, inputs: Array, curves: Array, unit: Unit) -> None:
        self._head, self._inputs = head, inputs
        self._wanted = curves.astype(np.float32)
        self._unit = unit(self._wanted).astype(np.float32)
        self._weights = [weight for layer in head.layers for weight in layer]
        self._misfits = tf.function(self._all_misfits, jit_compile=True)
        self._loss = tf.function(self._loss_and_gradient, jit_compile=True)
        self._slopes = tf.function(self._layer_slopes)

    def _all_misfits(self) -> Tensor:
        mixture = Mixture.from_parameters(self._head(tf.constant(self._inputs)))
        return (mixture(X[:, None, None]) - self._wanted) / self._unit

    def batch_loss(self) -> Callable[[Tensor], Tensor]:
        arrays = (self._inputs, self._wanted, self._unit)
        table = tf.Variable(np.vstack(arrays).T, trainable=False)

        def loss(rows: Tensor) -> Tensor:
            inputs, wanted, unit = tf.split(tf.transpose(tf.gather(table, rows)), [len(array) for array in arrays])
            fitted = Mixture.from_parameters(self._head(inputs))(X[:, None, None])
            return tf.sqrt(tf.reduce_mean(tf.square((fitted - wanted) / unit)))

        return loss

    def misfits(self) -> Array:
        return self._misfits().numpy()

    def _loss_and_gradient(self, fourths: Tensor) -> tuple[Tensor, Tensor]:
        """Σ misfit⁴ / 4 if `fourths` is 1, and Σ misfit² / 2 if it is 0."""
        with tf.GradientTape() as tape:
            squares = tf.square(self._all_misfits())
            by_x = tf.reduce_sum(squares * (fourths * squares / 4 + (1 - fourths) / 2), axis=1)
        return by_x, tf.concat([tf.reshape(part, [-1]) for part in tape.gradient(by_x, self._weights)], 0)

    def _layer_slopes(self, inputs: Tensor, x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """What each layer is given, and the slope of P by what it gives, for each pair apart."""
        given, sums = [inputs], []
        with tf.GradientTape() as tape:
            for kernel, bias in self._head.layers:
                sums.append(tf.matmul(kernel, given[-1]) + bias)
                given.append(self._head.activation(sums[-1]))
            p = Mixture.from_parameters(sums[-1])(x[None])
        return given[:-1], tape.gradient(p, sums)

    def _curvature(self, importance: Array, rng: np.random.Generator) -> Array:
        """Σ importance × J Jᵀ, from pairs drawn by their importance."""
        count = _PAIRS_A_WEIGHT * sum(int(np.prod(weight.shape)) for weight in self._weights)
        levels = (np.arange(count) + rng.random()) / count
        cumulative = np.cumsum(importance.T, dtype=float)
        column, row = np.divmod(np.searchsorted(cumulative, levels * cumulative[-1]), len(X))
        parts = []
        for given, slope in zip(*self._slopes(self._inputs[:, column], X[row]), strict=True):
            scaled = slope.numpy() / self._unit[row, column]
            scaled[np.abs(scaled) < 1e-9] = 0  # their squares would be subnormal, and slow
            parts += [(scaled[:, None] * given.numpy()[None]).reshape(-1, count), scaled]
        jacobian = np.vstack(parts)
        return (jacobian @ jacobian.T).astype(float) * cumulative[-1] / count

    def _move_to(self, flat: Array) -> None:
        ends = np.cumsum([np.prod(weight.shape) for weight in self._weights])
        for weight, part in zip(self._weights, np.split(flat, ends[:-1]), strict=True):
            weight.assign(part.reshape(weight.shape))

    def step(self, power: int, damping: float, rng: np.random.Generator) -> float:
        """Lower Σ misfit^power, and return the damping for the next time."""

        def loss_at(flat: Array) -> tuple[float, Array]:
            self._move_to(flat)
            by_x, gradient = (part.numpy().astype(float) for part in self._loss(tf.constant(float(power == 4))))
            return by_x.sum(), gradient

        importance = np.square(self.misfits()) ** (power // 2 - 1)
        curvature = self._curvature(importance + 0.2 * importance.mean(), rng) * (power - 1)
        start = np.concatenate([weight.numpy().ravel() for weight in self._weights]).astype(float)
        (loss, gradient), ridge = loss_at(start), np.eye(len(start)) * np.trace(curvature) / len(start)
        while damping < 1e4:
            with suppress(LinAlgError):  # float32's rounding of the curvature can outweigh a small damping
                root = cholesky(curvature + damping * ridge, check_finite=False)
                reached = start - cho_solve((root, False), gradient, check_finite=False)
                if loss_at(reached)[0] < loss:
                    self._move_to(_polished(loss_at, reached, root))
                    return max(damping / 3, 1e-6)
            damping *= 4
        self._move_to(start)
        return 1.0


def _polished(loss_at: Callable[[Array], tuple[float, Array]], start: Array, root: Array) -> Array:
    """L-BFGS, preconditioned by the curvature's Cholesky factor. Its steps cost far less than a new curvature."""
    solve = partial(solve_triangular, root, check_finite=False)

    def whitened(move: Array) -> tuple[float, Array]:
        loss, gradient = loss_at(start + solve(move))
        return loss, solve(gradient, trans="T")

    options = {"maxfun": _POLISHING_STEPS, "maxcor": _POLISHING_STEPS}
    return start + solve(minimize(whitened, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options).x)
