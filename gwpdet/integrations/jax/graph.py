"""An ONNX graph as a JAX function. It covers the operators that gwpdet-train exports."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import onnx

from gwpdet.arrays import Array
from gwpdet.errors import ModelError


def _slice(x: Array, starts: Array, ends: Array, axes: Array = None, steps: Array = None) -> Array:
    index = [slice(None)] * x.ndim
    for n, axis in enumerate(range(len(starts)) if axes is None else axes):
        index[axis] = slice(int(starts[n]), int(ends[n]), None if steps is None else int(steps[n]))
    return x[tuple(index)]


def _sum(x: Array, axes: Array, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Array:
    return jnp.sum(x, tuple(axes.tolist()), keepdims=bool(keepdims))


_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": jnp.add,
    "Concat": lambda *parts, axis: jnp.concatenate(parts, axis),
    "Div": jnp.divide,
    "Exp": jnp.exp,
    "Identity": lambda x: x,
    "LeakyRelu": lambda x, alpha=0.01: jax.nn.leaky_relu(x, alpha),
    "MatMul": lambda a, b: jnp.matmul(a, b, precision="highest"),
    "Max": jnp.maximum,
    "Min": jnp.minimum,
    "Mul": jnp.multiply,
    "Neg": jnp.negative,
    "ReduceSum": _sum,
    "Relu": jax.nn.relu,
    "Sigmoid": jax.nn.sigmoid,
    "Slice": _slice,
    "Split": lambda x, sizes=None, *, outputs, axis=0: jnp.split(
        x, outputs if sizes is None else sizes.cumsum()[:-1], axis
    ),
    "Sqrt": jnp.sqrt,
    "Squeeze": lambda x, axes: jnp.squeeze(x, tuple(axes.tolist())),
    "Sub": jnp.subtract,
    "Tanh": jnp.tanh,
    "Transpose": lambda x, perm: jnp.transpose(x, perm),
}


def as_function(content: bytes) -> Callable[[Array], Array]:
    graph = onnx.load_from_string(content).graph
    if unknown := sorted({node.op_type for node in graph.node} - set(_OPERATORS)):
        raise ModelError(f"the model uses ONNX operators that the JAX integration lacks: {', '.join(unknown)}")
    constants = {tensor.name: np.asarray(onnx.numpy_helper.to_array(tensor)) for tensor in graph.initializer}

    def run(features: Array) -> Array:
        values = constants | {graph.input[0].name: features}
        for node in graph.node:
            settings = {setting.name: onnx.helper.get_attribute_value(setting) for setting in node.attribute}
            if node.op_type == "Split":
                settings["outputs"] = len(node.output)
            result = _OPERATORS[node.op_type](*(values[name] for name in node.input), **settings)
            values.update(zip(node.output, result if node.op_type == "Split" else [result], strict=True))
        return values[graph.output[0].name]

    return run
