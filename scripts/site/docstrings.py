"""An extension of Griffe, which reads the source for the site's reference. It adds what is known only after import."""

import inspect
import re
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import griffe
from pydantic.fields import FieldInfo

from gwpdet.results import Sometimes, declared_fields


class AsImported(griffe.Extension):
    """Show each function as `help()` does, and each answer with its fields."""

    def on_function(self, *, func: griffe.Function, **_context: Any) -> None:
        """Give a function the options that `takes_options` adds, and a method the docstring that it inherits."""
        decorators = [decorator.callable_path for decorator in func.decorators]
        if "gwpdet.options.takes_options" in decorators:
            imported = griffe.dynamic_import(func.path)
            func.parameters = _parameters_with_options(func, inspect.signature(imported))
            func.docstring = griffe.Docstring(imported.__doc__, parent=func, parser="google")
        elif func.docstring is None and func.parent is not None and func.parent.is_class:
            inherited = (base.members[func.name].docstring for base in func.parent.mro() if func.name in base.members)
            func.docstring = next(inherited, None)

    def on_class(self, *, cls: griffe.Class, **_context: Any) -> None:
        """List an answer's fields in its docstring, as their annotations describe them, unless it lists them itself."""
        if "gwpdet.answers.Answer" not in [base.path for base in cls.mro()]:
            return
        answer = griffe.dynamic_import(cls.path)
        docstring = inspect.getdoc(answer) or ""
        annotations = declared_fields(answer)
        if not annotations or "\nAttributes:\n" in docstring:
            return

        types = get_type_hints(answer)
        lines = [docstring, "", "Attributes:"]
        # An answer's own fields are its main ones, so they come before those that it inherits.
        for name in sorted(annotations, key=lambda name: name not in cls.members):
            lines.append(f"    {name} ({_short_name(types[name])}): {_description(annotations[name])}")
        cls.docstring = griffe.Docstring("\n".join(lines), parent=cls, parser="google")


def _parameters_with_options(function: griffe.Function, signature: inspect.Signature) -> griffe.Parameters:
    """Return a `function`'s parameters as its source has them, but with the options of its imported `signature`."""
    parameters = []
    for name, parameter in signature.parameters.items():
        if name in function.parameters:
            parameters.append(function.parameters[name])
        else:
            option_type = _short_name(parameter.annotation)
            kind = griffe.ParameterKind.keyword_only
            parameters.append(griffe.Parameter(name, annotation=option_type, kind=kind, default="None"))
    return griffe.Parameters(*parameters)


def _short_name(annotation: Any) -> str:
    """Return a type as a reader would write it: without its modules, and with any NumPy array as `ndarray`."""
    name = inspect.formatannotation(annotation)
    name = re.sub(r"ndarray\[tuple\[.*?\], numpy\.dtype\[.*?\]\]|NDArray\[.*?\]", "ndarray", name)
    name = re.sub(r"Optional\[(.*)\]", r"\1 | None", name)
    return re.sub(r"\b(\w+\.)+(?=\w)", "", name)


def _description(annotation: Any) -> str:
    """Return what the marks in a field's `annotation` say of it."""
    marks = get_args(annotation)[1:] if get_origin(annotation) is Annotated else ()
    sentences = [f"{mark.description}." for mark in marks if isinstance(mark, FieldInfo) and mark.description]
    if Sometimes in marks:
        sentences.append("*Not in every answer.*")
    return " ".join(sentences)
