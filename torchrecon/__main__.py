"""`python -m torchrecon`."""

from torchrecon.cli import main

if __name__ == "__main__":
    main()
