"""Train a 64-32-10 network on scikit-learn's digits, from minibatches and without gradients."""

import argparse
import itertools
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import torchcbo

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--method", choices=["adaptive", "hilbert"], default="adaptive")
parser.add_argument("--evaluations", type=int, default=30_000)
parser.add_argument("--seed", type=int, default=0, help="also draws the split")
parser.add_argument("--uncentred", action="store_true", help="leave the mean image in")
parser.add_argument("--quick", action="store_true", help="6,000 evaluations")
parser.add_argument("--output", type=Path, default=Path("runs/digits"))
args = parser.parse_args()
budget = 6_000 if args.quick else args.evaluations

torch.manual_seed(args.seed)
images, labels = map(torch.as_tensor, load_digits(return_X_y=True))
train, test = torch.randperm(len(images)).split(1400)
images = images.float() / 16
if not args.uncentred:  # The mean image makes a few directions steep, and they drown the others.
    images -= images[train].mean(dim=0)

loader = DataLoader(TensorDataset(images[train], labels[train]), 128, shuffle=True, drop_last=True)
model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
if args.method == "adaptive":
    opt = torchcbo.AdaptiveCBO(model.parameters())
else:
    # Redraw the swarm at each step, and let it shrink very slowly.
    size = sum(parameter.numel() for parameter in model.parameters())
    noise = torchcbo.TraceClassNoise(torch.full((size,), 1 / size), common=False)
    opt = torchcbo.HilbertCBO(
        model.parameters(), noise, particles=30, lr=1.0, sigma=0.9737, ess=0.3, scale=0.1
    )


def accuracy() -> float:
    return (model(images[test]).argmax(dim=1) == labels[test]).float().mean().item()


steps = budget // len(opt.swarm)
batches = itertools.chain.from_iterable(itertools.repeat(loader))
with SummaryWriter(args.output) as writer, torchcbo.TensorBoardMonitor(opt, writer, every=10):
    for x, y in itertools.islice(batches, steps):
        opt.step(torchcbo.vectorize(model, lambda net, x=x, y=y: cross_entropy(net(x), y)))
        if opt.steps % max(1, steps // 10) == 0:
            writer.add_scalar("accuracy/test", accuracy(), opt.steps)
            print(f"{opt.evaluations:7,} evaluations: test accuracy {accuracy():.1%}")

print(f"Final test accuracy {accuracy():.1%}. See the run with: tensorboard --logdir {args.output}")
if budget >= 6_000:
    assert accuracy() > 0.85
