"""`python -m fracbox`."""

from fracbox.cli import main

if __name__ == "__main__":
    main()
