"""Parts of the algorithm whose attributes live in the optimizer's state."""

from typing import Any, Self


class Part:
    """An object whose attributes are a plain dict, `vars(part)`, that a checkpoint can hold.

    So an attribute is a tensor, an array, a Python scalar, or a list or dict of those, and its
    name belongs to the checkpoint format.
    """

    @classmethod
    def over(cls, fields: dict[str, Any]) -> Self:
        """The part whose attributes are `fields`; setting one changes that dict."""
        part = cls.__new__(cls)
        part.__dict__ = fields
        return part
