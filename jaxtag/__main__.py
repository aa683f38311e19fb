"""`python -m jaxtag` is the `jaxtag` command."""

from jaxtag.cli import main

if __name__ == "__main__":
    main()
