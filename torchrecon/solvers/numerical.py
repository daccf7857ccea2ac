"""ISTA with a numerical gradient (Shah and Majumdar)."""

import torch
from torch import Tensor

from torchrecon._checks import require_choice, require_positive
from torchrecon.operators import Operator
from torchrecon.operators.base import NoAdjointError
from torchrecon.operators.columns import Columns
from torchrecon.solvers.problem import Setting
from torchrecon.solvers.smoothing_schedule import NumericalState, SmoothingScheduleSolver
from torchrecon.terms import losses
from torchrecon.terms.proximal import PenaltyLike


class NumericalGradISTA(SmoothingScheduleSolver):
    """Minimise F(x) + λ‖x‖₁, where F = Σ loss(Ax, y), with no adjoint and no autograd.

    Entry i of the gradient is (F(x + h·eᵢ) − F(x − h·eᵢ)) / 2h, from the column Aeᵢ. With the ℓ2
    loss this is `ISTA`, step for step. With another, h narrows whenever the run has settled, and a
    problem has converged once h is down to `tol` times its start and x has come to rest. The
    Poisson loss is ended by a quasi-Newton solve instead, and has converged when its duality gap is
    at most `tol` times the sum of the counts. y is (*batch, *data shape).

    Args:
        lam: λ; by default it follows the loss and the columns.
        loss: With r = Ax − y: "l2" (r²/2), "l1" (|r|), "huber" (r²/2δ within ±δ, |r| − δ/2 beyond),
            "poisson", or a function of (prediction, y) that returns one value a measurement. That
            function sees extra leading axes, and float64.
        h: Fixes the width, as in the paper. `tol` then bounds the move over the first gradient.
        step: By default it follows h, or the curvature met along the way.
        delta: Huber's δ; by default it comes down to 1.345 deviations of the residual.
        momentum: Take FISTA's momentum, with restarts.
        memory: The bytes that probed columns may take. If they need more, each iteration probes
            them again in blocks. A dense `Matrix` is used as it is.
        nonneg: Keep x ≥ 0; the Poisson loss always does.
        background: Counts that the Poisson loss expects beside Ax: a number, or like y.

    Example:
        >>> A, x = torch.randn(60, 100) / 60**0.5, tr.problems.spikes((100,), 4)
        >>> y = A @ x
        >>> y[7] += 50
        >>> bool(tr.metrics.nmse(tr.NumericalGradISTA(A, loss="l1")(y), x) < 1e-5)
        True
    """

    background: Setting
    _also_learnable = ("momentum",)

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        loss: str | losses.LossFunction = "l2",
        h: Setting = None,
        *,
        step: Setting = None,
        delta: Setting = None,
        momentum: bool = False,
        memory: float = 2**30,
        nonneg: bool | None = None,
        penalty: PenaltyLike = None,
        transport: bool = False,
        dt: Setting = None,
        limiter: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        finish: bool = False,
        background: Setting = None,
    ) -> None:
        if not callable(loss):
            require_choice(loss, "loss", tuple(losses.NAMED))
        owners = {"delta": "huber", "background": "poisson", "finish": "l2"}
        for (name, owner), value in zip(
            owners.items(), (delta, background, finish or None), strict=True
        ):
            if value is not None and loss != owner:
                raise ValueError(f"{name} belongs to loss={owner!r}: leave it out")
        require_positive(memory, "memory")
        if loss == "poisson" and nonneg is False:
            raise ValueError("the Poisson loss needs x ≥ 0: leave out nonneg")
        nonneg = loss == "poisson" or bool(nonneg)
        super().__init__(
            operator,
            step=step,
            nonneg=nonneg,
            penalty=penalty,
            max_iter=max_iter,
            tol=tol,
            finish=finish,
        )
        self._set_transport(transport, dt, limiter)
        self._keep("lam", lam, or_zero=True)
        self._keep("h", h)
        self._keep("background", background, or_zero=True)
        self._keep("delta", delta)
        self.loss = loss
        self.momentum = bool(momentum)
        self.memory = memory
        self._is_accelerated = self.momentum

    @property
    def _loss(self) -> losses.Loss:
        if callable(self.loss):
            return losses.Function(self.loss)
        if self.background is None:
            return losses.NAMED[self.loss]()
        return losses.Poisson(self.background)

    def init(self, y: Tensor, x0: Tensor | None = None) -> NumericalState:
        y = self._data(y)
        columns = Columns(self.operator, self.operator._unknown(y), self.memory)
        try:
            problem = self._problem(y)
        except NoAdjointError:
            problem = self._problem(y, columns)
        fields = self._penalized_fields(problem, x0)
        zero = torch.zeros_like(problem.peak)
        state = NumericalState(
            **fields,
            momentum=zero,
            age=zero + 1,
            columns=columns,
            h=zero + 1,
            first_h=zero + 1,
            delta=zero,
            entry=zero + 1,
            first_lam=fields["lam"],
            point=fields["x"],
            gradient=torch.zeros_like(fields["x"]),
        )
        return state if self._is_squared else self._fitted_to_loss(state)

    def step(self, state: NumericalState) -> NumericalState:
        z, residual = state.extrapolated()
        gradient = self._loss.gradient(state.probe(z, residual))
        state = self._following_curvature(state, z, gradient)
        state = (self._accelerated if self.momentum else self._descend)(state, z, gradient)
        return state if self._is_squared else self._narrowed(state, z)
