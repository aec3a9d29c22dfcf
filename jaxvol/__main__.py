"""`python -m jaxvol`."""

from jaxvol.cli import main

main()
