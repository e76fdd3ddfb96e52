import pytest
import torch

from torchcbo.optim.adaptive.fold import fold_, unfold
from torchcbo.optim.box import Box


def test_the_fold_is_smooth_reaches_both_bounds_and_can_be_undone():
    box, margin = Box(*torch.tensor([[1.0], [4.0]]).double()), torch.tensor([0.5]).double()
    free = torch.linspace(-10, 10, 20_001, dtype=torch.float64)[:, None]
    folded = fold_(free.clone(), box, margin).flatten()
    assert (folded.min().item(), folded.max().item()) == pytest.approx((1, 4), abs=1e-12)
    slopes = folded.diff() / 1e-3
    assert slopes.diff().abs().max() < 2e-3
    again = fold_(unfold(folded[:, None], box, margin), box, margin).flatten()
    torch.testing.assert_close(again, folded)
