"""A small unrolled low-rank network, trained on the phantom with PyTorch.

The phantom's air and flat organs give blocks whose singular values repeat and vanish. The gradient
of an SVD is not finite there; that of `shrink_blocks` is.
"""

import numpy as np
import torch
from phantom import SHAPE, noisy_scan, phantom, random_lines, report

import cupyrecon as cr

STAGES, STEPS = 4, 200


class Network(torch.nn.Module):
    """Each stage shrinks blocks, and then solves for the data. It learns how far to trust each."""

    def __init__(self) -> None:
        super().__init__()
        self.log_thresholds = torch.nn.Parameter(torch.zeros(STAGES))
        self.log_ridges = torch.nn.Parameter(torch.full((STAGES,), -1.0))
        self.momenta = torch.nn.Parameter(torch.zeros(STAGES))

    def forward(self, encoding: cr.Encoding, kspace: torch.Tensor) -> torch.Tensor:
        x = previous = zero_filled = encoding.adjoint(kspace)
        for stage in range(STAGES):
            threshold, ridge = self.log_thresholds[stage].exp(), self.log_ridges[stage].exp()
            ahead, previous = x + self.momenta[stage] * (x - previous), x
            prior = cr.shrink_blocks(ahead, threshold, p=0.5, shift=3 * stage)
            x = encoding.solve(zero_filled + ridge * prior, ridge, iterations=5)
        return x


def reconstruct(series: np.ndarray, seed: int) -> torch.Tensor:
    """From a scan with a mask and noise of its own."""
    mask = random_lines(seed)
    kspace = torch.from_numpy(noisy_scan(series, sens, mask, seed))
    return network(cr.Encoding(SHAPE, mask, sens=sens), kspace)


(truth, sens), network = phantom(), Network()
optimiser = torch.optim.Adam(network.parameters(), lr=0.03)
unseen = truth.swapaxes(1, 2)  # turned, and with a seed that training does not use
report("untrained", reconstruct(unseen, seed=0).detach().numpy(), unseen)

for step in range(1, STEPS + 1):
    loss = (reconstruct(truth, seed=step) - torch.from_numpy(truth)).abs().square().mean()
    optimiser.zero_grad()
    loss.backward()
    torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
    optimiser.step()

report("trained", reconstruct(unseen, seed=0).detach().numpy(), unseen)
