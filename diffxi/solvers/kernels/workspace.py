"""How a worker's memory is divided among the parts of the general method."""

from diffxi.solvers.kernels.arguments import Shape
from diffxi.solvers.kernels.dual import dual_blocks
from diffxi.solvers.kernels.interior import interior_blocks
from diffxi.solvers.kernels.lanes import Vector, kernel, vector_at
from diffxi.solvers.kernels.optimality import Face, face_blocks, new_face
from diffxi.solvers.kernels.program import program_blocks
from diffxi.solvers.kernels.systems import System, new_system, system_blocks


def memory_bytes(shape: Shape) -> int:
    """What one worker needs. Of a dense Σ's triangle, only the part in use is touched."""
    parts = program_blocks, face_blocks, system_blocks, dual_blocks, interior_blocks
    return 8 * shape.width * sum(blocks(shape) for blocks in parts)


@kernel
def divided(shape: Shape, memory: int) -> tuple[Vector, Face, System, Vector]:
    """Room for the program, a face, a system, and the rest for the methods' own iterates."""
    for_face = vector_at(memory) + program_blocks(shape)
    for_system = for_face + face_blocks(shape)
    rest = for_system + system_blocks(shape)
    return vector_at(memory), new_face(shape, for_face), new_system(shape, for_system), rest
