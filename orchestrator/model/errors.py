"""The two ways in which an operation can fail, as users see them."""


class BadInputError(ValueError):
    """The input is wrong: exit status 2, or HTTP 422.

    `field` is the path to the culprit inside the object being built, such as `("order", 0)`.
    """

    def __init__(self, message: str, field: tuple[str | int, ...] = ()) -> None:
        super().__init__(message)
        self.field = field


class FailedError(RuntimeError):
    """The input is fine but the work could not be done: exit status 1."""
