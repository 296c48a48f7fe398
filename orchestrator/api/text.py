"""Keeps users' text from acting on a terminal or a log."""


def printable(text: str) -> str:
    r"""Return the text with newlines, escapes and other unprintable characters spelt out.

    >>> print(printable("Zürich\n\x1b[2J"))
    Zürich\n\x1b[2J
    """
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
