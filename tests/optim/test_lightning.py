import lightning
import pytest
import torch
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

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


@pytest.mark.filterwarnings("ignore:::lightning")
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
