"""LeNet-5 in PyTorch, and its training on a subsample."""

from __future__ import annotations

import numpy as np
import torch
from torch import nn

_BATCH_ROWS = 64
_PREDICTION_ROWS = 500
_LEARNING_RATE = 1e-3


def subsample_loss(
    logits: torch.Tensor, labels: torch.Tensor, offsets: torch.Tensor, weights: torch.Tensor
) -> torch.Tensor:
    """MSCLE's loss with offsets log pi(x, k); IPW's with weights 1 / pi(x, y)."""
    return (
        nn.functional.cross_entropy(logits + offsets, labels, reduction="none") * weights
    ).mean()


class LeNet:
    """The seed decides the first weights and the order of the batches."""

    def __init__(self, seed: int) -> None:
        torch.manual_seed(seed)
        self.network = nn.Sequential(
            *(nn.Conv2d(1, 6, 5), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
            *(nn.Linear(256, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
        )
        # This layout suits the CPU's convolution and pooling kernels.
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._optimiser = torch.optim.Adam(self.network.parameters(), _LEARNING_RATE)
        self._order = torch.Generator().manual_seed(seed)

    def train_epoch(
        self,
        images: np.ndarray,
        labels: np.ndarray,
        offsets: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        """`offsets` is (rows, 10) and `weights` is (rows,)."""
        offsets = np.zeros((len(labels), 1)) if offsets is None else offsets
        weights = np.ones(len(labels)) if weights is None else weights / weights.mean()
        x, *rest = (torch.tensor(values) for values in (images, labels, offsets, weights))
        for batch in torch.randperm(len(x), generator=self._order).split(_BATCH_ROWS):
            self._optimiser.zero_grad()
            subsample_loss(self.network(x[batch]), *(values[batch] for values in rest)).backward()
            self._optimiser.step()

    @torch.no_grad()
    def probabilities(self, images: np.ndarray) -> np.ndarray:
        """For the population, so without offsets. In float32, 1 - p would often round to zero."""
        batches = torch.from_numpy(images).split(_PREDICTION_ROWS)
        return torch.cat([self.network(batch) for batch in batches]).double().softmax(1).numpy()

    def accuracy(self, images: np.ndarray, labels: np.ndarray) -> float:
        """In percent."""
        return 100 * float((self.probabilities(images).argmax(axis=1) == labels).mean())
