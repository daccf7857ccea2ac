"""`python -m torchrecon`."""

from torchrecon.cli import start

if __name__ == "__main__":
    start()
