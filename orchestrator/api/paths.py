"""Addresses of the things that have names."""

from urllib.parse import quote


def path_to(*segments: str) -> str:
    """Return a path under /v1. Each segment stays one, whatever it holds.

    >>> path_to("chains", "web/eu?", "trace")
    '/v1/chains/web%2Feu%3F/trace'
    """
    return "/v1/" + "/".join(quote(part, safe="", errors="replace") for part in segments)
