"""Names from earlier releases keep working, without a file or a parameter for each."""

import sys
from collections.abc import Callable, Mapping
from functools import wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _MovedModules(MetaPathFinder, Loader):
    def __init__(self, moves: Mapping[str, str]) -> None:
        self._moves = moves

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self._moves else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self._moves[module.__name__])


def keep_importable(moves: Mapping[str, str]) -> None:
    """From each module's former name to its present one."""
    sys.meta_path.append(_MovedModules(moves))


def formerly(**names: str) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """`@formerly(old="new")` lets a function take its argument `new` as `old` too."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> _Result:
            return function(*arguments, **{names.get(name, name): value for name, value in keywords.items()})

        return call

    return decorate
