"""Run by test_cuda.py in a process of its own, since Triton picks its mode on import."""

import sys
from itertools import product
from unittest.mock import patch

import torch
import triton
from torch.testing import assert_close

from torchrecon.ops import central, descent, library, rudin
from torchrecon.ops.cuda.central import central_kernel
from torchrecon.ops.cuda.descent import descend_kernel
from torchrecon.ops.cuda.hadamard import hadamard_kernel


def numbers(device):
    def draw(*shape, dtype=torch.float64):
        return torch.randn(shape, dtype=dtype, device=device)

    for shape, dtype in product([(300,), (9, 2), (3, 4, 5)], [torch.float32, torch.float64]):
        fields = (*draw(2, 2, *shape, dtype=dtype), *draw(2, 2, dtype=dtype).abs() / 2)
        for dt, flags in [
            (None, (0, 1, 0)),
            *((fields[2] * 2, f) for f in ((1, 1, 0), (0, 0, 0), (0, 1, 1))),
        ]:
            arguments = (*fields, dt, *map(bool, flags))
            assert_close(library.descend(*arguments), descent.definition(*arguments))
    with patch("torchrecon.ops.cuda.descent.WIDE_FROM", 0):
        assert_close(library.descend(*arguments), descent.definition(*arguments))
    for matrix in (draw(300, 70), draw(70, 300).T):
        arguments = (matrix, draw(2, 300), draw(2).abs(), torch.tensor([0, 0.4]).to(matrix))
        assert_close(library.central_difference(*arguments), central.definition(*arguments))
    for length, inverse in product([1, 2, 50, 2048, 70_000], [False, True]):
        x = draw(2 if length < 5000 else 1, length)
        assert_close(
            library.rudin_shapiro(x, inverse), rudin.definition(x, inverse), atol=1e-12, rtol=0
        )

    for op, tensors, flags in (
        (
            library.descend,
            (draw(3, 4), draw(3, 4), *(draw().abs() / 3 for _ in range(3))),
            (False, True, False),
        ),
        (library.central_difference, (draw(4, 3), draw(4), draw().abs(), draw().abs()), ()),
        (library.rudin_shapiro, (draw(6),), (False,)),
    ):
        arguments = (*(tensor.requires_grad_() for tensor in tensors), *flags)
        torch.library.opcheck(op, arguments)
        assert torch.autograd.gradcheck(op, arguments, fast_mode=True)


def cubins():
    kernels = [
        (
            descend_kernel,
            6,
            {
                "FACES": 4,
                "LIMITER": True,
                "CIRCULAR": False,
                "NONNEG": False,
                "BLOCK": 256,
                "WIDE": False,
            },
        ),
        (
            descend_kernel,
            6,
            {
                "depth": 1,
                "height": 1,
                "FACES": 2,
                "LIMITER": False,
                "CIRCULAR": True,
                "NONNEG": True,
                "BLOCK": 256,
                "WIDE": True,
            },
        ),
        (central_kernel, 5, {"column_stride": 1, "ROWS": 32, "COLUMNS": 64, "TILES": 8}),
        (
            hadamard_kernel,
            1,
            {
                "stride": 1,
                "STAGES": 10,
                "POINTS": 1024,
                "LANES": 1,
                "SIGN_FIRST": True,
                "SIGN_LAST": False,
            },
        ),
        (
            hadamard_kernel,
            1,
            {"STAGES": 6, "POINTS": 64, "LANES": 16, "SIGN_FIRST": False, "SIGN_LAST": True},
        ),
    ]
    for (kernel, pointers, constants), architecture, dtype in product(
        kernels, (80, 90), ("fp32", "fp64")
    ):
        signature = {
            name: "constexpr" if name in constants else f"*{dtype}" if place < pointers else "i32"
            for place, name in enumerate(kernel.arg_names)
        }
        source = triton.compiler.ASTSource(kernel, signature, constants)
        target = triton.backends.compiler.GPUTarget("cuda", architecture, 32)
        assert triton.compile(source, target).asm["cubin"].startswith(b"\x7fELF")


if __name__ == "__main__":
    torch.manual_seed(0)
    cubins() if sys.argv[1] == "compile" else numbers(sys.argv[1])
