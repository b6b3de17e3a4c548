"""A learned Ξ, and the files that hold one."""

from diffxi.learned.files import load, save
from diffxi.learned.model import LearnedXi, Origin

__all__ = ["LearnedXi", "Origin", "load", "save"]
