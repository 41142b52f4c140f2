"""Many independent runs, shared among the ranks and resumable."""

from rons_fem.ensemble._run import run_ensemble

__all__ = ["run_ensemble"]
