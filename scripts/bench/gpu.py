"""The Triton kernels against the plain definitions, where there is a GPU."""

from contextlib import nullcontext

import torch
from common import race, table

import torchrecon as tr


def run():
    if not torch.cuda.is_available():
        return "This run had no GPU.\n"
    A = tr.Convolution(tr.gaussian_kernel((3, 3), 25)).cuda()
    y = torch.rand(2048, 2048, device="cuda")
    matrix = torch.randn(6000, 2048, device="cuda")
    works = {
        "100 PDE-FPC steps, 2048²": lambda: tr.PDEFPCBregman(A, max_iter=100, tol=0)(y),
        "The ℓ1 central difference, 6000×2048": lambda: tr.ops.central_difference(
            matrix, matrix[:, 0], 0.1
        ),
        "Rudin–Shapiro, 2048²": lambda: tr.ops.rudin_shapiro(y.flatten()),
    }

    def finish(work, mode):
        with mode():
            work()
        torch.cuda.synchronize()

    rows = []
    for name, work in works.items():
        times = race(
            {
                mode: lambda work=work, mode=mode: finish(work, mode)
                for mode in (tr.ops.plain, nullcontext)
            }
        )
        rows.append([name, *(f"{1e3 * took:.2f}" for took in times.values())])
    return table(torch.cuda.get_device_name(), ["Work", "Plain torch, ms", "Triton, ms"], rows)
