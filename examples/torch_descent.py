"""The Poisson likelihood of a batch of scans, minimised by PyTorch. It needs the torch extra."""

import torch

import sdprecon

projector = sdprecon.Projector({"preset": "d710-2d"}, {"shape": 64, "fov_mm": 300})
A = projector.as_torch()
x, y = torch.meshgrid(torch.arange(64), torch.arange(64), indexing="ij")
discs = [((x - 32) ** 2 + (y - 32) ** 2 < radius**2).float() for radius in (15, 25)]
truth = 3 * torch.stack(discs)[..., None]  # (batch, x, y, z)
counts = torch.poisson(A(truth) + 1, torch.Generator().manual_seed(0))

logarithm = torch.zeros_like(truth, requires_grad=True)  # keeps the image positive
optimiser = torch.optim.Adam([logarithm], lr=0.1, betas=(0.8, 0.9))
for _ in range(80):
    optimiser.zero_grad()
    mean = A(logarithm.exp()) + 1
    (mean - counts * mean.log()).sum().backward()
    optimiser.step()

error = (logarithm.detach().exp() - truth).norm() / truth.norm()
print(f"error to the truth: {error:.1%}")
