"""Newton's system by conjugate gradients, for rows that hold many assets.

So many are held only where Ξ outweighs bΣ on most of them. H is then near its diagonal, and a few
products with Σ, at n² each, cost far less than a factorisation at a sixth of the support cubed.
"""

from diffxi.solvers.kernels.lanes import Lanes, Mask, Vector, any_lane, kernel, splat, where
from diffxi.solvers.kernels.simplex.block import Block, pick, put
from diffxi.solvers.kernels.simplex.optimality import times_sigma

FEWEST_PRODUCTS = 20  # that a factorisation must cost, for this to be worth trying
FALLBACK_PRODUCTS = 0.25  # for each asset: a solve's share of what the general method would cost


@kernel
def support(block: Block) -> Lanes:
    count = splat(0.0)
    for i in range(block.n):
        count += block.free[i]
    return count


@kernel
def products_a_factorisation(block: Block) -> Lanes:
    """How many products with Σ take about as long as factoring H."""
    count = support(block)
    return count * count * count / (12.0 * block.n * block.n)


@kernel
def _times_hessian(block: Block, b: Lanes, alpha: Lanes, p: Vector, into: Vector) -> Lanes:
    """into = Hp. Returns pᵀHp."""
    times_sigma(block, p, into)
    inverse, along, curvature = 1.0 / alpha, splat(0.0), splat(0.0)
    for i in range(block.n):
        along += block.z[i] * p[i]
    for i in range(block.n):
        into[i] = b * into[i] + (block.xi[i] * p[i] - along * block.z[i]) * inverse
        curvature += p[i] * into[i]
    return curvature


@kernel
def _project(block: Block, scaling: Vector, pivot: Lanes, residual: Vector) -> Lanes:
    """Take out the constant that ν absorbs, and return the scaled square of what is left."""
    anchor, total, mean, square = pick(residual, pivot), splat(0.0), splat(0.0), splat(0.0)
    for i in range(block.n):
        total += scaling[i]
        mean += scaling[i] * (residual[i] - anchor)
    mean /= total
    for i in range(block.n):
        residual[i] = residual[i] - anchor - mean
        square += scaling[i] * residual[i] * residual[i]
    return square


@kernel
def solve(
    block: Block,
    b: Lanes,
    alpha: Lanes,
    pivot: Lanes,
    right: Vector,
    into: Vector,
    tolerance: float,
    wanted: Mask,
    budget: Lanes,
) -> Mask:
    """into = H⁻¹right on the free assets, summing to zero, in at most `budget` products.

    Returns the lanes that converged.
    """
    n = block.n
    scaling, residual, p, bent = block.work, block.work + n, block.work + 2 * n, block.work + 3 * n
    for i in range(n):
        scaling[i] = block.free[i] / (block.xi[i] / alpha + b * block.volatility[i] ** 2)
        residual[i], p[i], into[i] = right[i], splat(0.0), splat(0.0)
    square = previous = _project(block, scaling, pivot, residual)
    goal, running, count = tolerance * tolerance * square, wanted & (square > 0), 0
    while any_lane(running):
        memory = square / previous
        for i in range(n):
            p[i] = where(running, scaling[i] * residual[i] + memory * p[i], 0.0)
        curvature = _times_hessian(block, b, alpha, p, bent)
        running &= curvature > 0
        length = where(running, square / curvature, 0.0)
        for i in range(n):
            into[i] += length * p[i]
            residual[i] -= length * bent[i]
        previous, square = square, where(running, _project(block, scaling, pivot, residual), square)
        count += 1
        running &= (square > goal) & (budget > count)
    put(into, pivot, splat(0.0))
    others = splat(0.0)
    for i in range(n):
        others += into[i]
    put(into, pivot, -others)
    return wanted & (square <= goal)
