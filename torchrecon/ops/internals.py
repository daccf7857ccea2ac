"""All that is asked of torch's private names, each with an answer for when the name is gone."""

from typing import Any

import torch
from torch.autograd import forward_ad

# Loading it gives the symbols of all that torch links to, and so of its OpenMP runtime.
TORCH_LIBRARY = torch._C.__file__
FakeTensor = getattr(getattr(torch, "_subclasses", None), "FakeTensor", ())
# If torch cannot say, a transform is assumed: the plain definitions are right under any.
is_transformed = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)


def constant_when_compiled(function: Any) -> Any:
    """`torch.compiler.assume_constant_result`, without the second that its import takes."""
    function._dynamo_marked_constant = True
    return function


def is_forward_mode() -> bool:
    """Whether tensors may carry tangents."""
    return getattr(forward_ad, "_current_level", 0) >= 0
