"""Stored classes: what is written is read back, and every leaf is checked."""

import io
import math
from enum import Enum

import numpy as np
import pytest
import torch
from torch import Tensor

from torchcbo.host import Array, Mask, Modes, Single
from torchcbo.schema import DamageError, Reader, describe, dump, saved, stored


class Colour(Enum):
    RED, BLUE = "red", "blue"


@stored(None)
class Leaf:
    values: Array = saved("values", "n")


@stored("test leaf")
class PlainLeaf(Leaf):
    pass


@stored("test pair")
class PairedLeaf(Leaf):
    chosen: Mask = saved("chosen", "n")

    def damage(self):
        return None if self.chosen.any() else "nothing is chosen"


@stored("test tree")
class Tree:
    renamed: Tensor = saved("point", "M", finite=True)
    matrix: Array = saved("matrix", "K K")
    light: Single = saved("light", "K")
    modes: Modes = saved("modes", "_")
    counts: list[int] = saved("counts", "_")
    count: int = saved("count")
    size: float = saved("size", finite=True)
    flag: bool = saved("flag")
    colour: Colour = saved("colour")
    left: Leaf = saved("left")
    right: Leaf | None = saved("right")
    passing: int = 0


@pytest.fixture
def tree():
    return Tree(
        renamed=torch.ones(3, dtype=torch.float64),
        matrix=np.asfortranarray([[1, math.inf], [math.nan, 0.1]]),
        light=np.ones(2, np.float32),
        modes=np.array([2, 0]),
        counts=[],
        count=np.int64(4),
        size=np.float64(0.5),
        flag=np.True_,
        colour=Colour.BLUE,
        left=PlainLeaf(values=np.zeros(5)),
        right=PairedLeaf(values=np.zeros(1), chosen=np.array([True])),
        passing=7,
    )


def read(data):
    return Reader({"M": 3}).read(Tree, data, "tree")


def test_a_record_passes_through_a_file_of_plain_data(tree, assert_same):
    file = io.BytesIO()
    torch.save(dump(tree), file)
    back = read(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_same(dump(back), dump(tree))
    assert (type(back.right), back.colour, back.counts) == (PairedLeaf, Colour.BLUE, [])
    assert back.matrix.flags.f_contiguous and back.light.dtype == np.float32


def test_the_file_has_the_declared_keys_and_no_others(tree):
    assert {"point", "renamed", "passing"} & dump(tree).keys() == {"point"}


def test_neither_direction_shares_memory(tree):
    data = dump(tree)
    back = read(data)
    data["point"].zero_()
    data["light"].zero_()
    assert all(each.renamed.all() and each.light.all() for each in (tree, back))


def test_none_stands_only_where_it_is_declared(tree):
    assert read(dump(tree) | {"right": None}).right is None
    with pytest.raises(DamageError, match=r"tree\.left"):
        read(dump(tree) | {"left": None})


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("point", torch.ones(3), "float64"),
        ("point", torch.ones(4).double(), "M = 3"),
        ("point", torch.ones(3).double().to_sparse(), "not a tensor"),
        ("point", torch.full((3,), math.inf).double(), "infinity"),
        ("matrix", torch.ones(2, 3).double(), "K = 2"),
        ("light", torch.ones(3), "K = 2"),
        ("modes", torch.tensor([3]), "doesn't exist"),
        ("modes", torch.tensor([-1]), "doesn't exist"),
        ("count", True, "bool"),
        ("count", -1, "-1"),
        ("size", math.nan, "nan"),
        ("flag", 1, "int"),
        ("colour", "green", "green"),
        ("left", {"kind": "test tree"}, "not one of"),
        ("left", {"kind": "test leaf"}, "values is missing"),
        ("right", dump(PairedLeaf(values=np.ones(1), chosen=np.ones(2, bool))), "n = 1"),
        ("right", dump(PairedLeaf(values=np.ones(1), chosen=np.zeros(1, bool))), "nothing is"),
    ],
)
def test_damage_is_named_with_its_path(tree, key, value, message):
    with pytest.raises(DamageError, match=rf"tree\.{key}.*{message}"):
        read(dump(tree) | {key: value})


def test_the_description_has_every_key_of_every_kind(tree):
    described = dict(describe(Tree))
    assert described.keys() == {"test tree", "test leaf", "test pair"}
    assert [line.split(":")[0] for line in described["test tree"]] == list(dump(tree))[1:]
    assert "right: [test leaf] or [test pair] or None" in described["test tree"]
