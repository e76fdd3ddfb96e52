"""Watch a run in TensorBoard, or draw it. Both libraries are imported on first use."""

from torchcbo.monitor.plots import plot_convergence, plot_field, plot_function
from torchcbo.monitor.tensorboard import TensorBoardMonitor

__all__ = ["TensorBoardMonitor", "plot_convergence", "plot_field", "plot_function"]
