"""A port's labels."""

LABELS_PER_PORT = 4094


class LabelPool:
    """Hands out the lowest free label, from 1."""

    __slots__ = ("_taken",)

    def __init__(self) -> None:
        self._taken = 0  # Bit n - 1 stands for the number n.

    def __len__(self) -> int:
        return self._taken.bit_count()

    def take(self, most: int) -> int | None:
        """Take a number that is at most `most`, if one is free."""
        number = (~self._taken & self._taken + 1).bit_length()
        if number > most:
            return None
        self.hold(number)
        return number

    def hold(self, number: int) -> None:
        self._taken |= 1 << number - 1

    def give_back(self, number: int) -> None:
        self._taken &= ~(1 << number - 1)
