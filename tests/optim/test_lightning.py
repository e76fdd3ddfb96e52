import lightning
import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

from torchcbo import AdaptiveCBO, vectorize

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

X = torch.linspace(-1, 1, 16)[:, None]
Y = 0.5 * X - 0.25


class Line(lightning.LightningModule):
    def __init__(self, method):
        super().__init__()
        self.method, self.net = method, torch.nn.Linear(1, 1)

    def training_step(self, batch):
        return mse_loss(self.net(batch[0]), batch[1])

    def backward(self, loss):
        pass

    def configure_optimizers(self):
        opt = self.method(self.parameters(), particles=30)
        return [opt], [torch.optim.lr_scheduler.ExponentialLR(opt, 0.99)]


def test_a_trainer_fits_and_resumes_from_its_checkpoint(method, tmp_path, assert_same):
    def fit(epochs, seed, **resume):
        torch.manual_seed(seed)
        model = Line(method)
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator="cpu", barebones=True, default_root_dir=tmp_path
        )
        trainer.fit(model, DataLoader(TensorDataset(X, Y), 8), **resume)
        return model, trainer

    unbroken, trainer = fit(8, seed=0)
    half, half_trainer = fit(4, seed=0)
    half_trainer.save_checkpoint(tmp_path / "half.ckpt")
    resumed, resumed_trainer = fit(8, seed=1, ckpt_path=tmp_path / "half.ckpt", weights_only=True)

    assert trainer.optimizers[0].steps == trainer.global_step == 16
    assert_same(resumed_trainer.optimizers[0].state_dict(), trainer.optimizers[0].state_dict())
    assert resumed.net.weight.equal(unbroken.net.weight) and not half.net.bias.equal(
        resumed.net.bias
    )
    assert mse_loss(unbroken.net(X), Y) < mse_loss(half.net(X), Y)


def fit(model, **options):
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True, **options)
    trainer.fit(model, DataLoader(TensorDataset(X, Y), 8))
    return trainer


@pytest.mark.parametrize("told", [False, True])
def test_manual_optimization_takes_a_batched_closure(told):
    class Manual(Line):
        def training_step(self, batch):
            objective = vectorize(self.net, lambda net: mse_loss(net(batch[0]), batch[1]))
            opt = self.optimizers()
            opt.tell(objective(opt.ask())) if told else opt.step(objective)

        def configure_optimizers(self):
            return self.method(self.parameters(), particles=30)

    class Automatic(Line):
        configure_optimizers = Manual.configure_optimizers

    results = []
    for kind in (Manual, Automatic):
        torch.manual_seed(0)
        model = kind(AdaptiveCBO)
        model.automatic_optimization = kind is Automatic
        assert fit(model).global_step == 2
        results.append(model.net.weight)
    torch.testing.assert_close(*results)


def test_gradient_accumulation_is_refused():
    with pytest.raises(ValueError, match="larger batch_size"):
        fit(Line(AdaptiveCBO), accumulate_grad_batches=2)


def test_a_gradient_scaler_is_refused_and_its_remedy_works():
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    with pytest.raises(RuntimeError, match="bf16-mixed"):
        fit(Line(AdaptiveCBO), plugins=[scaled])
    assert fit(Line(AdaptiveCBO), precision="bf16-mixed").optimizers[0].steps == 2


def test_fabric_may_convert_the_model_after_the_optimizer_is_built(method):
    model = torch.nn.Linear(1, 1)
    opt = method(model.parameters(), particles=6, seed=0)
    model, opt = lightning.Fabric(accelerator="cpu", precision="64-true").setup(model, opt)
    slope, offset = opt.ask().T
    expected = (X * slope + offset - Y).square().mean(dim=0).min()
    energy = opt.step(vectorize(model, lambda net: mse_loss(net(X), Y)))
    torch.testing.assert_close(energy, expected)
