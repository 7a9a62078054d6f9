"""The ONNX operators that gwpdet-train exports, as JAX functions.

Any other operator, or any other form of one of these, is refused. It is never run in a way that is nearly right.
"""

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any

import jax
import jax.numpy as jnp
import onnx

from gwpdet.arrays import Array
from gwpdet.errors import ModelError

_STANDARD_DOMAINS = ("", "ai.onnx")


def _unsupported(form: str) -> ModelError:
    """Return the error for an operator, or a form of one, that is not implemented here."""
    return ModelError(f"the model uses {form}, which the JAX integration lacks")


def _divide(a: Array, b: Array) -> Array:
    """Divide floats. ONNX rounds a quotient of integers, which JAX would not."""
    if not jnp.issubdtype(a.dtype, jnp.floating):
        raise _unsupported("Div on integers")
    return a / b


def _pad(x: Array, pads: Array, value: Array = 0, *, mode: bytes = b"constant") -> Array:
    """Pad with a constant. `pads` has the width before each axis, and then the width after each."""
    if mode != b"constant" or pads.min() < 0:
        raise _unsupported("a Pad that does not add a constant")
    before_and_after_each_axis = pads.reshape(2, -1).T
    return jnp.pad(x, before_and_after_each_axis, constant_values=value)


def _reduce_sum(x: Array, axes: Array, *, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Array:
    """Sum over some axes. Empty axes are refused, so the attribute that says what they mean has no effect."""
    if len(axes) == 0:
        raise _unsupported("ReduceSum with empty axes")
    return jnp.sum(x, tuple(axes.tolist()), keepdims=bool(keepdims))


def _slice(x: Array, starts: Array, ends: Array, axes: Array = None, steps: Array = None) -> Array:
    """Slice along some axes, which by default are the first ones."""
    if axes is None:
        axes = range(len(starts))
    slices = [slice(None)] * x.ndim
    for index, axis in enumerate(axes):
        step = None if steps is None else int(steps[index])
        slices[axis] = slice(int(starts[index]), int(ends[index]), step)
    return x[tuple(slices)]


def _split(x: Array, sizes: Array = None, *, outputs: int, axis: int = 0) -> list[Array]:
    """Split into parts of these sizes, or else into as many equal parts as the node has outputs."""
    if sizes is None:
        return jnp.split(x, outputs, axis)
    return jnp.split(x, sizes.cumsum()[:-1], axis)


def _squeeze(x: Array, axes: Array) -> Array:
    """Drop some axes of length one."""
    if len(axes) == 0:
        raise _unsupported("Squeeze with empty axes")
    return jnp.squeeze(x, tuple(axes.tolist()))


# Each function takes a node's inputs in order and its attributes by name. The lambdas are there for their signatures,
# which accept exactly what is implemented, where JAX's own functions would accept more.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": lambda a, b: jnp.add(a, b),
    "Clip": lambda x, low, high: jnp.clip(x, low, high),
    "Concat": lambda *parts, axis: jnp.concatenate(parts, axis),
    "Div": _divide,
    "Exp": lambda x: jnp.exp(x),
    "Gather": lambda x, indices, *, axis=0: jnp.take(x, indices, axis),
    "Identity": lambda x: x,
    "LeakyRelu": lambda x, *, alpha=0.01: jax.nn.leaky_relu(x, alpha),
    "MatMul": lambda a, b: jnp.matmul(a, b, precision="highest"),
    "Max": lambda a, b: jnp.maximum(a, b),
    "Min": lambda a, b: jnp.minimum(a, b),
    "Mul": lambda a, b: jnp.multiply(a, b),
    "Neg": lambda x: jnp.negative(x),
    "Pad": _pad,
    "ReduceSum": _reduce_sum,
    "Relu": lambda x: jax.nn.relu(x),
    "Sigmoid": lambda x: jax.nn.sigmoid(x),
    "Slice": _slice,
    "Split": _split,
    "Sqrt": lambda x: jnp.sqrt(x),
    "Squeeze": _squeeze,
    "Sub": lambda a, b: jnp.subtract(a, b),
    "Tanh": lambda x: jnp.tanh(x),
    "Transpose": lambda x, *, perm: jnp.transpose(x, perm),
}


def operation_for(node: onnx.NodeProto) -> Callable[..., Any]:
    """Return the JAX function that does one step of a graph, or raise an error if there is none.

    Args:
        node: One node of an ONNX graph.

    Returns:
        A function of the node's inputs. It returns a list of arrays for a Split, and one array for any other operator.
    """
    if node.op_type not in _OPERATORS or node.domain not in _STANDARD_DOMAINS:
        raise _unsupported(f"the ONNX operator {node.op_type}")
    function = _OPERATORS[node.op_type]
    attributes = {attribute.name: onnx.helper.get_attribute_value(attribute) for attribute in node.attribute}
    if node.op_type == "Split":
        attributes["outputs"] = len(node.output)

    # ONNX marks an optional input that is skipped with an empty name. No function here allows for that.
    named_inputs = [name for name in node.input if name]
    form = f"{node.op_type} with {len(named_inputs)} inputs and the attributes {list(attributes)}"
    if len(named_inputs) < len(node.input):
        raise _unsupported(form)
    try:
        signature(function).bind(*node.input, **attributes)
    except TypeError:
        raise _unsupported(form) from None
    return partial(function, **attributes)
