"""Markdown tables, printed a row at a time so that a long run shows its progress."""


def header(*titles: str) -> None:
    print()
    row(*titles)
    print("|---" * len(titles) + "|", flush=True)


def row(*cells: object) -> None:
    """Integers get thousands separators, and floats two decimals."""
    print("|", " | ".join(map(_text, cells)), "|", flush=True)


def note(text: str) -> None:
    print(f"\n{text}", flush=True)


def _text(cell: object) -> str:
    if isinstance(cell, int):
        return f"{cell:,}"
    return f"{cell:.2f}" if isinstance(cell, float) else str(cell)
