"""The mark of a class whose instances can be stored."""

from typing import ClassVar


class Plain:
    """Base of frozen dataclasses that hold nothing but data.

    Fields may be None, booleans, numbers, strings, numeric arrays, other `Plain` objects, and
    tuples and string-keyed dicts of these. The store writes the class's name and its fields' names,
    so both are part of the stored format: renaming one needs a migration, a new field a default.
    """

    classes: ClassVar[dict[str, type["Plain"]]] = {}

    def __init_subclass__(cls) -> None:
        known = Plain.classes.setdefault(cls.__name__, cls)
        if known.__module__ != cls.__module__:
            raise TypeError(f"{cls.__name__} is already a stored name, in {known.__module__}")
