"""`python -m mesoline` does the same as the command `mesoline`."""

from instruments.cli import main

if __name__ == "__main__":
    main()
