"""Tune a trained network on a metric that has no gradient: macro F1, on a shifted scanner."""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy

import torchcbo

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0, help="also draws the split")
parser.add_argument("--quick", action="store_true", help="2,500 evaluations, not 10,000")
args = parser.parse_args()

torch.manual_seed(args.seed)
images, labels = map(torch.as_tensor, load_digits(return_X_y=True))
train, test = torch.randperm(len(images)).split(1400)
images = images.float() / 16
mean = images[train].mean(dim=0)
old, new = images - mean, images.roll(1, dims=1) - mean  # the new scanner is a pixel off

model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
adam = torch.optim.Adam(model.parameters(), lr=0.01)
for _ in range(150):
    adam.zero_grad()
    cross_entropy(model(old[train]), labels[train]).backward()
    adam.step()


def macro_f1(net: nn.Module, rows: torch.Tensor) -> torch.Tensor:
    """It counts the predicted classes, so it is a staircase in the weights."""
    classes = torch.arange(10)[:, None]
    said, true = net(new[rows]).argmax(dim=1) == classes, labels[rows] == classes
    return (2 * (said & true).sum(dim=1) / (said.sum(dim=1) + true.sum(dim=1)).clamp(min=1)).mean()


def on_a_minibatch(net: nn.Module) -> torch.Tensor:
    return macro_f1(net, train[torch.randint(len(train), (256,))])  # one draw for all particles


before = macro_f1(model, test)
torchcbo.minimize(
    torchcbo.vectorize(model, on_a_minibatch),
    model.parameters(),
    maximize=True,
    max_evaluations=2_500 if args.quick else 10_000,
)
after = macro_f1(model, test)  # the model holds the result
print(f"Macro F1 on the new scanner's test images: {before:.3f} before, {after:.3f} after.")
assert after > before + 0.15
