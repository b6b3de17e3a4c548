"""How a call wants its problem solved."""

from dataclasses import dataclass

from diffxi.problem.terms import Constraints
from diffxi.solvers.backends import CUDA, NUMBA, Backend, Solver
from diffxi.solvers.compiled import KernelSolver
from diffxi.solvers.cuda_backend.solver import CudaSolver
from diffxi.solvers.memo import Memo
from diffxi.solvers.numba_backend import CpuSolver
from diffxi.solvers.torch_backend import general

_KERNEL_SOLVERS = {NUMBA.name: CpuSolver(), CUDA.name: CudaSolver()}


@dataclass(frozen=True)
class Request:
    backend: Backend
    allowance: float  # the rounding that the inputs' type is forgiven
    nearest: bool = False
    impact_power: float = 1.5
    raises: bool = True  # on a bad row; otherwise its status says what is wrong
    constraints: Constraints | None = None
    cone_solver: str | None = None
    exposure_names: tuple[str, ...] | None = None
    memo: Memo | None = None
    offload: KernelSolver | None = None  # which stands in for the CPU's kernels
    is_recorded: bool = False  # for the cone solver: whether a backward pass may follow

    @property
    def kernels(self) -> KernelSolver | None:
        """The solver, if it runs the compiled kernels."""
        if self.offload and self.backend is NUMBA:
            return self.offload
        return _KERNEL_SOLVERS.get(self.backend.name)

    def solver(self) -> Solver:
        if self.backend.takes_cvxpy:
            # Imported on first use, since cvxpy takes a second.
            from diffxi.solvers.cvxpylayers_backend.solver import ConeSolver

            return ConeSolver(self.constraints, self.cone_solver, self.is_recorded)
        return self.kernels or general
