"""Reading data files."""

from torchrecon.io.formats import read
from torchrecon.io.recording import Recording

__all__ = ["Recording", "read"]
