"""Runs the README's three examples, and shows each one's code above what it prints."""

import pathlib
import re
import textwrap

README = pathlib.Path(__file__).parent.parent / "README.md"
EXAMPLE = re.compile(
    r"^## ([^\n]*)\n(?:(?!^## ).)*?^```python\n(.*?)^```", re.MULTILINE | re.DOTALL
)


def examples() -> list[tuple[str, str]]:
    """Each one's title and code."""
    return EXAMPLE.findall(README.read_text(encoding="utf-8"))


def main() -> None:
    names: dict[str, object] = {}
    for title, code in examples():
        print(f"\n{title}\n{'=' * len(title)}\n{textwrap.indent(code, '    ')}", flush=True)
        exec(code, names)


if __name__ == "__main__":
    main()
