"""Printing results as Markdown tables, a row as soon as it is known."""


def heading(*columns):
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
