"""Conjugate gradients inside iterative refinement, judged on the true residual."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .._dense.gram import NOISE
from .._dense.shift import Rule
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._rows.operator import dot
from .._runtime.jit import Floats
from .._runtime.log import Log
from .krylov import Run, conjugate_gradients
from .preconditioner import FEW_COLUMNS, TooLargeError, factorise
from .system import Residual, System

TARGET_ERROR = 1e-10  # In the coefficients, relative to their norm.
# x must also be the exact solution for columns changed by this much. Short of that, a small
# singular value could still be hiding from the error estimate.
_TARGET_BACKWARD_ERROR = 4e-15
_SLACK = 20  # Missing either target by less than this factor is no failure.
# A gradient below this holds only the data's rounding, which further steps would chase.
_LEAST_SLOPE = UNIT_ROUNDOFF / 4
_MAX_ROUNDS = 12
_MAX_REWRITES = 4  # Each shrinks the leak into the null space by 1e-2 or more.

# For one run, the steps in which it must gain eight digits and those before its pace is judged.
_CHEAP_STEPS = 70, 10  # Before any factor is tried.
_PROVEN_STEPS = 200, 80  # Once a run without a factor has succeeded.
_FACTORED_STEPS = 500, 100
_FALLBACK_STEPS = 5000, 500  # Where no factor can be had.


class Accuracy(NamedTuple):
    error: float  # An estimate of the relative error in the coefficients.
    backward_error: float


class Refiner:
    """Starts without a preconditioner, and factors once cheap steps prove slow."""

    def __init__(self, system: System, rule: Rule, log: Log) -> None:
        self.system, self.rule, self.log = system, rule, log
        self.precondition: Callable[[Floats], Floats] = lambda v: v
        self.shift = self.reported_shift = 0.0
        self.steps, self.obstacle = _CHEAP_STEPS, ""
        self.least_eigenvalue = math.inf  # Of M⁻¹G, over all runs with this M.
        self.n_steps, self.accuracy = 0, Accuracy(0.0, 0.0)  # The total, and the worst.
        if len(system.norms) <= FEW_COLUMNS and system.is_active.any():
            self._factorise()

    def refine(self, V: DD, scale: float = 0.0) -> tuple[DD, Residual]:
        """Minimise ‖A·V‖ over the active columns. Errors are relative to `scale`, or else ‖x‖."""
        system, leak, is_stuck = self.system, 0.0, False
        V, residual = system.evaluate(V)
        for n_rounds in range(_MAX_ROUNDS + 1):
            x = V.hi[system.features, 0]
            fit_size = _norm(system.spreads * x) + scale
            slope, backward = self._backward_errors(residual.gradient, residual.norm, fit_size)
            self.log.say(f"after {self.n_steps} steps the backward error is {backward:.0e}")
            is_last = is_stuck or slope <= _LEAST_SLOPE or n_rounds == _MAX_ROUNDS
            if is_last or backward <= _TARGET_BACKWARD_ERROR:
                size = scale or system.size_of(x, residual.norm)
                visible, total = self._errors(residual.gradient, leak)
                if is_last or visible <= TARGET_ERROR * size:
                    break

            run = self._run(residual, fit_size, backward <= _TARGET_BACKWARD_ERROR)
            size = scale or system.size_of(x + run.x, residual.norm)
            step, leaked = self._without_leak(run, size)
            moved, trial = system.evaluate(system.advance(V, step))
            is_better = trial.norm <= residual.norm * (1 + TARGET_ERROR) + NOISE * fit_size
            if is_better:
                V, residual, leak = moved, trial, leak + leaked
            if run.is_on_pace and is_better:
                # A later run starts on the slowest directions, so it gets longer to show its pace.
                self.steps = _PROVEN_STEPS if self.steps is _CHEAP_STEPS else self.steps
            elif self.shift or self.obstacle:
                is_stuck = True
            else:
                self._factorise()
        error = 1.0 if self._has_met_rounding() else total / size if size else 0.0
        self.accuracy = Accuracy(*np.maximum(self.accuracy, (error, backward)))
        return V, residual

    def failure(self) -> str:
        """Say how the solves so far fell short, or nothing if they did not."""
        accuracy, n_steps = self.accuracy, self.n_steps
        is_sure = accuracy.backward_error <= _SLACK * _TARGET_BACKWARD_ERROR
        if is_sure and accuracy.error <= _SLACK * TARGET_ERROR:
            return ""
        return (
            f"The iterative solver did not converge in {n_steps} steps. The backward error is "
            f"{accuracy.backward_error:.0e}, and the relative error in the coefficients is "
            f"estimated at {min(accuracy.error, 1):.0e}{'' if is_sure else ' or more'}. X is too "
            f"ill-conditioned{self.obstacle}. Scale the columns, raise alpha, or use "
            'solver="direct".'
        )

    def _factorise(self) -> None:
        shift, reported = self.system.shift(self.rule)
        self.log.say(f"factoring XᵀX + sI with shift {reported:.3g}")
        try:
            self.precondition = factorise(self.system.operator, self.system.penalty + shift)
        except TooLargeError as reason:
            self.log.say(f"going on without a factor, because {reason}")
            self.steps, self.obstacle = _FALLBACK_STEPS, f" to do without a factor, and {reason}"
        else:
            self.shift, self.reported_shift = shift, reported
            self.steps, self.least_eigenvalue = _FACTORED_STEPS, math.inf

    def _has_met_rounding(self) -> bool:
        """Whether the steps used a singular value that the direct solver would take for zero."""
        system, least = self.system, self.least_eigenvalue
        if self.shift:  # An eigenvalue λ of G is λ/(λ + s) for M⁻¹G.
            least = self.shift * least / (1 - least) if least < 0.5 else math.inf
        return math.sqrt(least) <= system.tol * float(system.norms[system.is_active].max(initial=0))

    def _backward_errors(self, gradient: Floats, r: float, fit_size: float) -> tuple[float, float]:
        """Return the change in X that would make r orthogonal to it, and the least that suits x."""
        slope = _norm(gradient * self.system.inverse_spreads) / r if r else 0.0
        return slope, min(slope, r / fit_size) if fit_size else slope

    def _errors(self, gradient: Floats, leak: float) -> tuple[float, float]:
        """Estimate the error that steps can remove, ‖G⁻¹g‖, and that with the leak added."""
        system = self.system
        visible = _norm(system.to_common * self.precondition(gradient)) / self.least_eigenvalue
        # Under a penalty there is no null space, and a sure bound.
        least_penalty = float(system.penalty[system.is_active].min(initial=math.inf))
        bound = _norm(gradient) / least_penalty if least_penalty else math.inf
        bound *= float(system.to_common[system.is_active].max(initial=1.0))
        return min(visible, bound), min(visible + leak, bound)

    def _run(self, residual: Residual, fit_size: float, go_on: bool) -> Run:
        """Run until the backward error is small, or, if it is already, for as long as is safe."""

        def is_enough(gradient: Floats, fitted_squares: float) -> bool:
            self.log.progress(f"conjugate gradients: the gradient is {_norm(gradient):.0e}")
            r = math.sqrt(max(residual.norm**2 - fitted_squares, 1e-14 * residual.norm**2))
            slope, backward = self._backward_errors(gradient, r, fit_size)
            return slope <= _LEAST_SLOPE / 2 or (
                not go_on and backward <= _TARGET_BACKWARD_ERROR / 2
            )

        budget, grace = self.steps
        run = conjugate_gradients(
            self.system.gram_times,
            self.precondition,
            residual.gradient,
            noise=10 * self.system.rounding(1 / self._null_eigenvalue),
            budget=budget,
            grace=grace,
            is_enough=is_enough,
        )
        self.n_steps += run.n_steps
        self.least_eigenvalue = min(self.least_eigenvalue, run.least_eigenvalue)
        return run

    @property
    def _null_eigenvalue(self) -> float:
        """The eigenvalue of M on X's null space."""
        return self.shift + float(self.system.penalty.min()) if self.shift else 1.0

    def _without_leak(self, run: Run, size: float) -> tuple[Floats, float]:
        """Return the step, and a bound on its part in the null space.

        M⁻¹ magnifies the rounding errors that fall in the null space by 1/s, and no residual
        reveals them. Where that matters, rewrite the step as G times a vector.
        """
        system, step = self.system, run.x
        if not self.shift:
            return step, system.rounding(run.fitted_squares) / run.least_eigenvalue
        share = UNIT_ROUNDOFF * system.gram_norm / self._null_eigenvalue
        leak, rounding = share * _norm(step) / run.least_eigenvalue, 0.0
        K = LinearOperator(
            (len(step),) * 2, lambda v: system.gram_times(self.precondition(v))[0], dtype=float
        )
        for _ in range(_MAX_REWRITES):
            if leak <= max(TARGET_ERROR / 4 * size, rounding):
                break
            # The leak is the part of the step that G·M⁻¹ cannot produce, so aim above it.
            rtol = min(max(10 * leak / _norm(step), 1e-8), 1e-2)
            weights, has_failed = gmres(K, step, rtol=rtol, atol=0.0, restart=40, maxiter=3)
            if has_failed:
                break
            rewritten, squares = system.gram_times(self.precondition(weights))
            # What was removed leaks again, by the same share.
            leak = share * min(leak, _norm(step - rewritten)) * _norm(weights) / _norm(step)
            step, rounding = rewritten, system.rounding(squares)
        # Only the null space's part of the rounding stays, which is a small one in practice.
        return step, leak + rounding / _SLACK


def _norm(v: Floats) -> float:
    return math.sqrt(dot(v, v))
