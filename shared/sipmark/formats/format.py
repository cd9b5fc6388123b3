"""What a mark format consists of."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from sipmark.survey.rules import SurveyRules

if TYPE_CHECKING:
    from sipmark.arrays import Ints
    from sipmark.methods.method import Method
    from sipmark.survey.layout import Layout

Loaded = TypeVar("Loaded")


@dataclass(frozen=True)
class Part(Generic[Loaded]):
    """Code that is named, and loaded on first use."""

    path: str  # "module:name"

    def load(self) -> Loaded:
        return cast(Loaded, resolve_name(self.path))


@dataclass(frozen=True)
class Format:
    version: int
    method_parts: tuple[tuple[str, Part["Method"]], ...]  # by name, in the order of installing
    survey_rules: SurveyRules
    fingerprints: Part[Callable[["Layout", Path, str], tuple["Ints", "Ints"]]]

    @property
    def method_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.method_parts)

    @cached_property
    def methods(self) -> dict[str, "Method"]:
        return {name: part.load() for name, part in self.method_parts}
